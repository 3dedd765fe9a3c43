"""Ways in which a formula can read a number that is later changed.

Each is the source of a module with `times(x)`, which gives k x, and `edit(k)`. At first k is 1.
"""

import sys
import textwrap
import types
from itertools import count

_GLOBAL = "K = 1.0\ndef edit(k):\n    global K\n    K = k\ndef helper(x): return K * x\n"


def _through(expression, definitions=""):
    """A global, which `times` reaches by this expression."""
    return f"{_GLOBAL}{textwrap.dedent(definitions)}\ndef times(x): return {expression}"


def _held(definition, read, write):
    return f"{textwrap.dedent(definition)}\ndef times(x): return {read} * x\ndef edit(k): {write}"


def _swapped(definition, call, write):
    return f"{definition}\ndef times(x): return {call}\ndef edit(k): {write}"


_CHAIN = "h0 = helper\n" + "".join(f"def h{i + 1}(x): return h{i}(x)\n" for i in range(13))
_CLASS = """
class C:
    @classmethod
    def of_class(cls, x): return K * x
    @staticmethod
    def static(x): return K * x
    @property
    def k(self): return K
    def __call__(self, x): return K * x
c = C()
"""
_FORWARD = """
@jax.custom_jvp
def scaled(x): return K * x
scaled.defjvp(lambda xs, dxs: (scaled(*xs), K * dxs[0]))
"""

WAYS = {
    "a global": _through("K * x"),
    "a helper": _through("helper(x)"),
    "13 helpers": _through("h13(x)", _CHAIN),
    "a partial": _through("bound(x)", "bound = functools.partial(helper)"),
    "a classmethod": _through("C.of_class(x)", _CLASS),
    "a staticmethod": _through("C.static(x)", _CLASS),
    "a property": _through("c.k * x", _CLASS),
    "a callable object": _through("c(x)", _CLASS),
    "globals()": _through("globals()['K'] * x"),
    "eval": _through("eval('K') * x"),
    "a computed name": _through("getattr(sys.modules[__name__], 'k'.upper()) * x"),
    "a Python branch": _through("x if K == 1 else x + x + x + x"),
    "a loop's length": _through("sum(x for _ in range(int(K)))"),
    "a branch of cond": _through("lax.cond(x > -1, helper, jnp.negative, x)"),
    "a branch of switch": _through("lax.switch(jnp.int32(x > -1), [jnp.negative, helper], x)"),
    "a branch of piecewise": _through("jnp.piecewise(x, [x > -1], [helper, 0.0])"),
    "the body of scan": _through(
        "lax.scan(body, x, length=1)[0]", "def body(x, _): return K * x, None"
    ),
    "the body of fori_loop": _through(
        "lax.fori_loop(0, 1, body, x)", "def body(i, x): return K * x"
    ),
    "a jitted helper": _through("jitted(x)", "jitted = jax.jit(helper)"),
    "an inlined helper": _through("jitted(x)", "jitted = jax.jit(helper, inline=True)"),
    "a choice of operator": _through("(x * 2.0 / 2.0) if K == 1 else (x * 2.0 * 2.0)"),
    "a choice of function": _through("(jnp.minimum if K == 1 else jnp.maximum)(x, 4 * x)"),
    "nested jitted helpers": _through(
        "outer(x)", "inner = jax.jit(helper)\nouter = jax.jit(lambda x: inner(x))"
    ),
    "a vectorised helper": _through("jnp.vectorize(helper)(x)"),
    "a checkpointed helper": _through("saved(x)", "saved = jax.checkpoint(helper)"),
    "a custom derivative": _through("scaled(x)", _FORWARD),
    "a dict": _held("D = {'k': 1.0}", "D['k']", "D.update(k=k)"),
    "a nested list": _held("L = [[1.0]]", "L[0][0]", "L[0][0] = k"),
    "an array's element": _held("A = np.ones(2)", "A[1]", "A[1] = k"),
    "an array, in place": _held("A = np.ones(2)", "jnp.mean(A)", "A.fill(k)"),
    "an array of no axes": _held("A = np.array(1.0)", "jnp.asarray(A)", "A.fill(k)"),
    "the end of a long array": _held(
        "A = np.append(np.zeros(5000), 1.0)", "jnp.sum(A)", "A[-1] = k"
    ),
    "a JAX array": _held("A = jnp.ones(())", "A", "globals().update(A=jnp.array(k))"),
    "a DataFrame": _held(
        "import pandas\nF = pandas.DataFrame({'k': [1.0]})", "F.k[0]", "F.loc[0, 'k'] = k"
    ),
    "a namespace": _held("N = types.SimpleNamespace(k=1.0)", "N.k", "N.k = k"),
    "a class attribute": _held("class C: k = 1.0", "C.k", "C.k = k"),
    "a slot": _held("class C: __slots__ = ('k',)\nc = C()\nc.k = 1.0", "c.k", "c.k = k"),
    "a module": _held("M = types.ModuleType('settings')\nM.k = 1.0", "M.k", "M.k = k"),
    "a function's attribute": _held("def f(): pass\nf.k = 1.0", "f.k", "f.k = k"),
    "a default": _held("def f(k=1.0): return k", "f()", "f.__defaults__ = (k,)"),
    "a closure": _held(
        "f = (lambda k: lambda: k)(1.0)", "f()", "f.__closure__[0].cell_contents = k"
    ),
    "a context variable": _held(
        "import contextvars\nV = contextvars.ContextVar('k', default=1.0)", "V.get()", "V.set(k)"
    ),
    "a file": _held("import io\nF = io.StringIO('1.0')", "float(F.getvalue())", "F.write(str(k))"),
    "a replaced helper": _swapped(
        "def f(x): return x", "f(x)", "globals().update(f=lambda x: k * x)"
    ),
    "a helper's code": _swapped(
        "def f(x): return x", "f(x)", "f.__code__ = eval(f'lambda x: {k} * x').__code__"
    ),
}
_IMPORTS = (
    "import functools, sys, types, jax, jax.numpy as jnp, numpy as np, jaxlife as jl\n"
    "from jax import lax\n"
)
_NUMBERS = count()


def module_of(source):
    """A new module, which `pickle` can find."""
    module = types.ModuleType(f"edited_{next(_NUMBERS)}")
    sys.modules[module.__name__] = module
    exec(_IMPORTS + source, vars(module))
    return module
