"""`compare`: rank families, regressions and models by their information criteria."""
