"""Users' data as batches, chunks and shards."""
