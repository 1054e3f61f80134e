from fedjax._filters.diffuse import diffuse
