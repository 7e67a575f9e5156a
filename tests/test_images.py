"""Samples from images and masks."""

import sys
from itertools import permutations, product

import nibabel
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image

from quantletqfr import QuantletWarning, Samples

rng = np.random.default_rng(0)
IMAGES = rng.normal(100, 20, size=(2, 6, 5, 4))
REGIONS = rng.integers(0, 3, size=IMAGES.shape)
MASKS = REGIONS > 0


def save(path, voxels, affine=None, dtype=np.float64):
    image = nibabel.Nifti1Image(
        voxels.astype(np.float64), np.eye(4) if affine is None else affine, dtype=dtype
    )
    nibabel.save(image, path)
    return path


@pytest.mark.parametrize(
    "masks, labels, inside",
    [
        (None, None, np.ones_like(MASKS)),
        (MASKS, None, MASKS),
        (list(255 * MASKS), None, MASKS),
        (np.where(MASKS, 1, np.nan), None, MASKS),
        ({"b": MASKS[1], "a": MASKS[0], "unused": None}, None, MASKS),
        (MASKS[0], None, MASKS[[0, 0]]),
        (REGIONS, 2, REGIONS == 2),
        (REGIONS, {1, 2}, MASKS),
    ],
)
def test_masks_pick_voxels(masks, labels, inside):
    samples = Samples.from_images(IMAGES, masks, labels=labels, subjects=["a", "b"])
    for key, image, mask in zip("ab", IMAGES, inside, strict=True):
        assert_array_equal(samples.values(key), np.sort(image[mask]))


def test_only_voxels_inside_the_mask_can_be_missing_or_bad():
    samples = Samples.from_images([[[1, np.nan, 3], [np.inf, np.nan, 2]]], np.array([[1, 1, 1], [0, 0, 1]]))
    assert (samples.values(0).tolist(), samples.n_missing[0]) == ([1, 2, 3], 1)


def test_nifti_files_are_scaled_and_masked(tmp_path):
    images = {
        "a": str(save(tmp_path / "a.nii.gz", IMAGES[0], dtype=np.int16)),
        "b": nibabel.load(save(tmp_path / "b.nii", IMAGES[1])),
    }
    samples = Samples.from_images(images, save(tmp_path / "mask.nii.gz", MASKS[0]))
    assert_allclose(samples.values("a"), np.sort(IMAGES[0][MASKS[0]]), atol=0.01)
    assert_array_equal(samples.values("b"), np.sort(IMAGES[1][MASKS[0]]))


@pytest.mark.parametrize(
    "images, masks, options, message",
    [
        (IMAGES, MASKS[0].T, {}, r"subject 0 .* shape \(6, 5, 4\), and its mask \(4, 5, 6\)"),
        (IMAGES, [MASKS[0], 0 * MASKS[1]], {}, "subject 1 .* selects no voxels"),
        (IMAGES, REGIONS, {}, "several values other than 0: 1, 2.*labels="),
        (IMAGES, MASKS[:1], {}, "no mask for subject 1"),
        (IMAGES[:1], MASKS, {}, "2 masks for 1 image"),
        (IMAGES, MASKS.astype(str), {}, "booleans or numbers"),
        (IMAGES, None, {"labels": 1}, "Give masks="),
        ({"a": IMAGES[0]}, {"b": MASKS[0]}, {}, "no mask for subject 'a'"),
        ({"a": IMAGES[0]}, [MASKS[0]], {}, "as a dict with the same ids"),
    ],
)
def test_bad_masks(images, masks, options, message):
    with pytest.raises(ValueError, match=message):
        Samples.from_images(images, masks, **options)


@pytest.mark.parametrize("axes", list(permutations(range(3))))
def test_a_mask_that_is_only_flipped_or_transposed_is_turned(axes):
    oblique = np.array([[0.7, -1.4, 0, 5], [0.7, 1.4, 0, -9], [0, 0, 3, 2], [0, 0, 0, 1]])
    image, mask = (nibabel.Nifti1Image(voxels[0].astype(float), oblique) for voxels in (IMAGES, MASKS))
    for signs in product([1, -1], repeat=3):
        turned = mask.as_reoriented(np.column_stack([axes, signs]))
        assert_array_equal(Samples.from_images([image], [turned]).values(0), np.sort(IMAGES[0][MASKS[0]]))


def test_scaled_labels_and_a_closing_axis_of_one(tmp_path):
    mask = save(tmp_path / "mask.nii", REGIONS[0], dtype=np.int16)
    assert 1 not in nibabel.load(mask).get_fdata()
    samples = Samples.from_images([save(tmp_path / "a.nii", IMAGES[0][..., None])], mask, labels=1)
    assert_array_equal(samples.values(0), np.sort(IMAGES[0][REGIONS[0] == 1]))


def test_pictures_must_have_one_intensity_a_pixel(tmp_path):
    grey, path = Image.fromarray(np.uint8([[10, 20], [30, 40]])), tmp_path / "a.png"
    grey.save(path)
    regions = Image.fromarray(np.uint8([[0, 1], [2, 1]])).convert("P")
    assert Samples.from_images([path], [regions], labels=1).values(0).tolist() == [20, 40]
    for mode in ("P", "RGB", "RGBA"):
        grey.convert(mode).save(path)
        for picture in (path, grey.convert(mode)):
            with pytest.raises(ValueError, match="Pick one channel"):
                Samples.from_images([picture])
    with pytest.warns(QuantletWarning, match="pick a channel"):
        Samples.from_images([np.asarray(grey.convert("RGBA"))])


def test_bad_files(tmp_path, monkeypatch):
    image = save(tmp_path / "a.nii.gz", IMAGES[0])
    with pytest.raises(ValueError, match="subject 'a'.*affines differ"):
        Samples.from_images({"a": image}, save(tmp_path / "flipped.nii", MASKS[0], np.diag([-1, 1, 1, 1])))
    with pytest.raises(FileNotFoundError, match="subject 'a'.*absent.nii"):
        Samples.from_images({"a": tmp_path / "absent.nii"})
    for content in (image.read_bytes()[:600], b"not an image"):
        image.write_bytes(content)
        with pytest.raises(ValueError, match="subject 'a'.*not a whole NIfTI file"):
            Samples.from_images({"a": image})
    monkeypatch.setitem(sys.modules, "nibabel", None)
    with pytest.raises(ImportError, match="pip install"):
        Samples.from_images({"a": image})
