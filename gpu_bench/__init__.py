"""Benchmarks of scalcg_xp beside its peers. Run `python -m gpu_bench --help`."""
