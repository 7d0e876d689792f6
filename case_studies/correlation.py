"""Do a finger of one hand and the same finger of the other evoke the same cortical pattern?

Noise pulls a plain correlation of patterns towards 0. The correlation model estimates that of the
true patterns.

Data: Diedrichsen, Wiestler & Krakauer (2013), Cerebral Cortex 23, 1362, as shipped with the MATLAB
pcm_toolbox. The twelve datasets are hemispheres, not independent people.

    BAYESPCM_DATA=... python case_studies/correlation.py
"""

import os
import sys
from pathlib import Path

import numpy as np

import bayespcm as bp

data = bp.io.read_datasets(Path(os.environ["BAYESPCM_DATA"], "pcm", "data_recipe_correlation.mat"))
model = bp.Correlation("flexible", 5, within="per_item")

r = bp.fit(data, model).params["flexible"]["r"]
print(f"Maximum-likelihood r per hemisphere: {r.round(2).tolist()}")

# With one variance for each hand, and beside the estimate that noise cannot push to 1.
hands = bp.Correlation("hands", 5)
print(f"With shared variances: {bp.fit(data, hands).params['hands']['r'].round(3).tolist()}")
print(bp.population(data, hands))

# Many estimates lie on the boundary, so the profile says more than their mean does.
profile = bp.profile_correlation(
    data, model, r=np.linspace(0, 1, 6 if "--quick" in sys.argv else 51)
)
print(bp.compare(profile.iloc[:, ::5], null=0.0))
bp.plot.correlation_profile(profile).figure.savefig("correlation.png", dpi=150)
