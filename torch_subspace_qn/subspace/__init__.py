"""The mathematics: inverse Hessians kept on a subspace. Nothing here knows of torch.optim."""
