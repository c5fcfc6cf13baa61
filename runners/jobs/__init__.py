"""Long work in blocks: on threads, processes or a cluster, and resumable."""
