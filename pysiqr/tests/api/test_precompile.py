"""After precompile(), a process has every kernel that its fits need."""

import subprocess
import sys

PROGRAM = """
import sys
import numba
import numpy as np
import pysiqr

def kernels():
    modules = [module for name, module in sys.modules.items() if name.startswith("pysiqr._")]
    found = (value for module in modules for value in vars(module).values() if numba.extending.is_jitted(value))
    return {(kernel.__name__, str(signature)) for kernel in found for signature in kernel.signatures}

pysiqr.set_seed(1)
pysiqr.precompile()
assert pysiqr.generate_data(1).X[0, 0].round(7) == 0.2655087
ready = kernels()
assert len(ready) > 15

boston, formula = pysiqr.datasets.load_boston(), "medv ~ rm + log(tax) + ptratio + log(lstat)"
bootstrap = {"se_method": "bootstrap", "n_boot": 3}
pysiqr.siqr(formula, boston[:200], method="paper", maxiter=3, **bootstrap).predict(boston)
pysiqr.lqr_index(formula, boston, se_method="sandwich").predict_interval(boston)
pysiqr.niwcqr(formula, boston, method="profile", sample_weight="tax").summary()
pysiqr.idc_ls("medv ~ index(rm + lstat) + s(ptratio) + tax", boston, cluster="tax").effects()
sample = pysiqr.datasets.simulate("monotone", 150_000)
pysiqr.siqr(sample.y, sample.X.astype(np.float32), method="profile", se_method="sandwich").link_band()
pysiqr.lqr_index(sample.y, np.asfortranarray(sample.X))
print(sorted(kernels() - ready))
"""


def test_nothing_is_left_to_compile():
    done = subprocess.run([sys.executable, "-W", "ignore", "-c", PROGRAM], capture_output=True, text=True, check=False)
    assert (done.returncode, done.stdout.strip()) == (0, "[]"), done.stderr
