"""The mathematics: fluctuations, LPS terms and their algebra, enriched elements, the local inf-sup constant."""
