"""One file for each time scheme. `../methods.py` registers those that `method=` can name."""
