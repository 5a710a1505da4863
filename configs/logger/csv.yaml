# No logger beside `metrics.csv`, which every run writes.
{}
