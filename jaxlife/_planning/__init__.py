"""Planning a life test, and comparing stress with strength."""
