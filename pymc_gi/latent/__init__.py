"""The linear algebra of latent Gaussian models. Imports neither PyMC nor PyTensor.

A model's continuous variables fall into three groups:

- the fields, whitened by their prior to u ~ N(0, I). The rest of the model sees them only through
  the *sites* x = F·u;
- the *hyperparameters* θ, which change F;
- the *cheap* parameters φ, which do not.

The posterior is exp(g(φ, x; θ))·N(u | 0, I). A vector of *arguments* is (φ, x), and a *whitened*
vector is (φ, u).
"""
