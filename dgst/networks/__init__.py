"""The names that the release of format 4 documented for networks. ``dgst.Model`` and ``dgst.Workload`` serve them."""
