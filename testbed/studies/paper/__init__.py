"""The results of Yang, Jin, Li and Li, each as a figure with the claims that it tests."""
