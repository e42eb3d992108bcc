"""What tuning learns, and when. Imports neither PyMC nor PyTensor."""
