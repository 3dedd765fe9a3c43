from jax.numpy import exp, log

import jaxlife as jl


class PowerLindley(jl.Family):
    alpha: float = jl.positive()
    beta: float = jl.positive()

    def logpdf(self, x):
        a, b = self.alpha, self.beta
        return log(a * b**2 / (b + 1) * (1 + x**a) * x ** (a - 1) * exp(-b * x**a))


study = jl.study(PowerLindley, {"alpha": [0.5, 1.5], "beta": 1}, n=50, methods=["mle", "lse", "ad"])
print(study.table("alpha"))
