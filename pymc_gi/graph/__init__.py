"""The only code that knows PyTensor: densities, derivatives and latent fields."""
