"""`detect` over many files: their outputs, on local processes or a cluster, resumably."""
