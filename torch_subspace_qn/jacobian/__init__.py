"""The Jacobian of residuals that ordinary PyTorch code has computed, and its products."""
