"""The processes that solve one problem together: one, replicas or shards."""
