"""HARNESS for GPyTorch."""
