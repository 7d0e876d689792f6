# %%
# # A map
#
# Where in the brain do pictures of one category share a pattern? A searchlight asks that of a small
# sphere around every voxel. We simulate 12 people in MNI space, so that we know the truth. The
# right fusiform gyrus represents the category. The occipital pole tells all pictures apart, but
# knows nothing of categories.
#
# ## Simulate the betas
#
# With a study of your own, skip this step. You need a 4D image of each person's betas in a common
# space, a mask, and each volume's condition and run. The voxels here are coarse, to be quick.
import matplotlib.pyplot as plt
import numpy as np
from nilearn import datasets, image, masking, plotting

import bayespcm as bp

mask = datasets.load_mni152_gm_mask(resolution=8)
voxels = np.column_stack(image.coord_transform(*mask.get_fdata().nonzero(), mask.affine))
fusiform = np.linalg.norm(voxels - [40, -55, -16], axis=1) < 16
occipital = np.linalg.norm(voxels - [-8, -88, 0], axis=1) < 16

rng = np.random.default_rng(0)
condition, run = np.tile(range(8), 4), np.repeat(range(4), 8)  # four faces, then four houses
files = [f"sub-{k:02}_betas.nii.gz" for k in range(1, 13)]
for file in files:
    betas = rng.normal(size=(len(run), len(voxels)))
    betas += 0.5 * fusiform * rng.normal(size=(2, len(voxels)))[condition // 4]
    betas += 0.5 * occipital * rng.normal(size=(8, len(voxels)))[condition]
    masking.unmask(betas, mask).to_filename(file)

# %%
# ## Search each person's brain
#
# The hypothesis is a [matrix G](../concepts.md#components) with a block for each category. The
# radius is in mm. For a real study add `n_jobs=-1`, and a `checkpoint` folder for each person.
category = bp.Fixed("category", np.kron(np.eye(2), np.ones((4, 4))))
where = {"condition": condition, "run": run, "mask": mask, "radius": 12}
people = [bp.searchlight(file, category, **where) for file in files]
print(people[0])

# %%
# ## Ask the population
#
# `group_maps` gives the answers of [`population`](../population.md) at every voxel. As there, a
# component named `each` joins the model. It takes the credit where pictures merely differ. The
# corrected p values also require the category to fit better than other splits of the pictures.
group = bp.group_maps(people, permutations=500)
print(group)

figure, axes = plt.subplots(2, num="Group", figsize=(7.5, 5.5))
for ax, component in zip(axes, ["category", "each"]):
    log_bf = group.component_maps["log_bf"]["category", component]
    p = group.component_maps["p_tfce"]["category", component]
    shown = image.math_img("np.where(p < 0.05, log_bf, 0)", p=p, log_bf=log_bf)
    plotting.plot_glass_brain(shown, axes=ax, title=component, colorbar=True, threshold=1)
plt.show()

# %%
# The colours are log Bayes factors. Among thousands of voxels some pass 3 by chance, so the figure
# keeps only those that survive a correction for the whole brain. A sphere sees signal up to a
# radius away, so the blobs are larger than the true regions. `to_filename` saves any of these maps.
evidence = group.components["log_bf"]["category"]
for component, own in evidence.items():
    peak = image.coord_transform(*group.centres[own.argmax()], mask.affine)
    print(f"{component}: log Bayes factor {own.max():.1f} at {np.round(peak)}")

# %%
# For discs along the cortex in place of spheres, see [maps](../maps.md).
#
# ## For a paper
#
# > In each participant we fitted a category model and an identity component within spheres of
# > 12 mm radius (bayespcm). We tested the weights over the 12 participants, and corrected for the
# > whole brain by threshold-free cluster enhancement under 500 random patterns of signs. Category
# > was represented in the right fusiform gyrus (peak log Bayes factor 11.2 at MNI 38, -54, -16),
# > where it also fitted better than 95% of the other ways to split the pictures.
# > Occipital cortex distinguished single pictures (16.8 at -10, -86, 0), and showed no significant
# > category component.
