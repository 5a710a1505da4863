"""Which tasks a step gets, and how its episodes become batches."""
