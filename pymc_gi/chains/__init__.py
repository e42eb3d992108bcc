"""One chain of each sampler: a kernel and its tuning. Imports neither PyMC nor PyTensor."""
