"""Numbers, vectors and matrices from forms with LPS terms."""
