"""Algorithm 1 of Buhmann and Siegel: directions, line searches, stopping and recovery."""
