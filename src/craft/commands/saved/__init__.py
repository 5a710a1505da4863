"""Opening, evaluating and exporting a stored run."""
