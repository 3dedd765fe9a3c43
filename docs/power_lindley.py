from jax.numpy import exp

import jaxlife as jl


class PowerLindley(jl.Family):
    alpha: float = jl.positive()
    beta: float = jl.positive()

    def pdf(self, x):
        a, b = self.alpha, self.beta
        return a * b**2 / (b + 1) * (1 + x**a) * x ** (a - 1) * exp(-b * x**a)


if __name__ == "__main__":
    print(jl.fit(PowerLindley, jl.datasets.glass_fibres()).summary().round(4))
    study = jl.study(
        PowerLindley, {"alpha": [0.5, 1.5], "beta": 1}, n=50, methods=["mle", "lse", "ad"]
    )
    print(study.table("alpha"))
