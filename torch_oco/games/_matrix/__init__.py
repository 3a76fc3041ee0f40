"""Zero-sum games given by a table: dense, sparse, matrix-free, split over processes, or batched."""
