"""An image is read as its tags say, or refused by name."""

import re

import numpy as np
import pytest
import tifffile
from PIL import Image

import quantletqfr as qfr
from quantletqfr.cli import main

pytestmark = pytest.mark.filterwarnings("error::quantletqfr.QuantletWarning")

CELL = np.arange(64, dtype=np.uint8).reshape(8, 8)
REGION = CELL >= 48


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def nibabel():
    return pytest.importorskip("nibabel")


def pixels(image, **options):
    return qfr.Samples.from_images({"a": image, "b": image}, **options).values("a").tolist()


def tiff(array, name="image.tif", **options):
    tifffile.imwrite(name, array, **options)
    return name


def nifti(nibabel, array, name):
    nibabel.save(nibabel.Nifti1Image(array, np.eye(4)), name)
    return name


@pytest.mark.parametrize(
    "write",
    [
        lambda: tiff(REGION),
        lambda: tiff(REGION * np.uint8(255), photometric="miniswhite"),
        lambda: tiff(
            REGION * np.uint8(255),
            imagej=True,
            colormap=np.tile(np.arange(65535, -1, -257, dtype=np.uint16), (3, 1)),
        ),
    ],
    ids=["booleans", "min-is-white", "ImageJ's inverting palette"],
)
def test_a_mask_marks_its_stored_numbers(write):
    assert pixels(CELL, masks=write()) == list(range(48, 64))


@pytest.mark.parametrize("compression", ["raw", "tiff_lzw", "packbits", "tiff_adobe_deflate"])
def test_compression_changes_nothing_and_an_inverted_scale_is_named(compression):
    picture = Image.fromarray(CELL)
    picture.save("stack.tif", compression=compression, save_all=True, append_images=[picture])
    assert pixels("stack.tif") == np.repeat(range(64), 2).tolist()
    Image.fromarray(REGION).save("mask.tif", compression=compression, tiffinfo={262: 0})  # stores the inverse
    with pytest.warns(qfr.QuantletWarning, match="min-is-white"):
        assert pixels(CELL, masks="mask.tif") == list(range(48))


def test_slices_are_pooled_but_channels_and_volumes_are_not():
    two = np.stack([CELL, CELL + 100])
    assert len(pixels(tiff(two, imagej=True, metadata={"axes": "ZYX"}))) == 128
    for options in ({"imagej": True}, {"ome": True}):
        for masks in (None, REGION):
            with pytest.raises(ValueError, match="2 channels.*Pick one channel"):
                pixels(tiff(two, metadata={"axes": "CYX"}, **options), masks=masks)
    with pytest.raises(ValueError, match="several volumes"):
        pixels(tiff(np.stack([two, two]), imagej=True, metadata={"axes": "TZYX"}))


def test_imagejs_calibration_is_applied_or_refused():
    stored = (CELL.astype(int) - 40 + 32768).astype(np.uint16)
    assert pixels(tiff(stored, imagej=True, metadata={"cf": 0, "c0": -32768.0, "c1": 1.0})) == list(
        range(-40, 24)
    )
    with pytest.raises(ValueError, match="not a straight line"):
        pixels(tiff(stored, imagej=True, metadata={"cf": 4, "c0": 1.0, "c1": 1.0}))
    tag = (42112, "s", 0, '<GDALMetadata><Item name="OFFSET" role="offset">-273</Item></GDALMetadata>', True)
    with pytest.raises(ValueError, match="offset -273"):
        pixels(tiff(stored, extratags=[tag]))


def test_a_label_that_no_mask_has(nibabel):
    regions = CELL // 16
    with pytest.warns(qfr.QuantletWarning, match="has the label 4: they hold 1, 2, 3"):
        assert pixels(CELL, masks=regions, labels=[1, 4]) == list(range(16, 32))
    assert len(pixels(CELL, masks={"a": regions, "b": regions % 3}, labels=[1, 3])) == 32
    with pytest.raises(ValueError, match="selects no voxels. It holds 255"):
        pixels(CELL, masks=REGION * 255, labels=1)


def test_a_blurred_mask_is_cut_at_half_its_maximum():
    Image.fromarray(np.tri(8, dtype=np.uint8) * 255).save("mask.jpg")
    with pytest.raises(ValueError, match=re.escape("mask > 127.5")):
        pixels(CELL, masks="mask.jpg")


def test_several_volumes_are_refused(nibabel):
    volumes = np.arange(128.0).reshape(4, 4, 4, 2)
    with pytest.raises(ValueError, match="holds several volumes"):
        pixels(nifti(nibabel, volumes, "scan.nii"))
    with pytest.raises(ValueError, match="Pick one volume of the mask"):
        pixels(
            nifti(nibabel, volumes[..., 0], "one.nii"),
            masks=nifti(nibabel, np.ones_like(volumes), "mask.nii"),
        )
    assert len(pixels(nifti(nibabel, volumes[..., :1], "last.nii"))) == 64


def test_surfaces_are_refused(nibabel):
    values = np.arange(8, dtype=np.float32)
    nibabel.save(nibabel.GiftiImage(darrays=[nibabel.gifti.GiftiDataArray(values)]), "a.func.gii")
    axes = (
        nibabel.cifti2.ScalarAxis(["depth"]),
        nibabel.cifti2.BrainModelAxis.from_mask(np.ones(8), "cortex_left"),
    )
    nibabel.save(nibabel.Cifti2Image(values[None], axes), "a.dscalar.nii")
    for name, kind in [("a.func.gii", "GIFTI"), ("a.dscalar.nii", "CIFTI")]:
        for image in (name, nibabel.load(name)):
            with pytest.raises(ValueError, match=f"is a {kind} file"):
                pixels(image)


@pytest.mark.parametrize(
    ("start", "words"),
    [
        (bytes(128) + b"DICM", "DICOM.*dcm2niix"),
        (b"NRRD0004\n", "NRRD.*SimpleITK"),
        (b"ObjectType = Image\n", "MetaImage"),
        (b"\x93NUMPY\x01", "numpy.load"),
        (b"II*\0\x08\0\0\0\x09", "cannot be read"),
    ],
)
def test_another_format_is_named(start, words, tmp_path, capsys):
    (tmp_path / "image").write_bytes(start)
    with pytest.raises(ValueError, match=words):
        pixels("image")
    (tmp_path / "scans.csv").write_text("id,scan\na,image\nb,image\n")
    assert main(["check", "scans.csv", "--subject", "id", "--images", "scan"]) == 1
    assert re.search(words, capsys.readouterr().err)
