"""One 8-bit image, saved in every lossless way that we read."""

import imagecodecs
import nibabel
import numpy as np
import pydicom
import tifffile
from PIL import Image

# Not square, so that a wrong turn shows.
LEVELS = np.clip(np.random.default_rng(2).normal(120, 30, (8, 12)), 0, 255).astype(np.uint8)
LEVELS[2:5, 3:6] = np.random.default_rng(3).integers(235, 255, (3, 3))
VALUES, WIDE = LEVELS / 255, LEVELS.astype(np.uint16) * 257
RGB = np.stack([LEVELS] * 3, axis=-1)
OPAQUE = np.full_like(LEVELS, 255)


def pillow(values, **keywords):
    return lambda path: Image.fromarray(values).save(path, **keywords)


def tiff(values, **keywords):
    return lambda path: tifffile.imwrite(path, values, **keywords)


def npy(values, save=np.save):
    def write(path):
        with path.open("wb") as stream:
            save(stream, values)

    return write


def palette(path):
    picture = Image.fromarray(255 - LEVELS).convert("P")
    picture.putpalette(np.repeat(np.arange(255, -1, -1), 3).tolist())
    picture.save(path)


def turned(orientation):
    undo = {
        2: "FLIP_LEFT_RIGHT",
        3: "ROTATE_180",
        4: "FLIP_TOP_BOTTOM",
        5: "TRANSPOSE",
        6: "ROTATE_90",
        7: "TRANSVERSE",
        8: "ROTATE_270",
    }

    def write(path):
        exif = Image.Exif()
        exif[274] = orientation
        Image.fromarray(LEVELS).transpose(Image.Transpose[undo[orientation]]).save(path, exif=exif)

    return write


def nifti(path):
    volume = nibabel.Nifti1Image((2 * LEVELS.astype(np.int16) + 20)[..., None], np.eye(4))
    volume.header.set_slope_inter(0.5, -10)
    volume.to_filename(path)


def dicom(path, frames=1, grouped=False, syntax=pydicom.uid.ExplicitVRLittleEndian):
    data = pydicom.Dataset()
    data.SOPClassUID, data.SOPInstanceUID = pydicom.uid.MRImageStorage, "1.2.3"
    stored = np.squeeze([2 * LEVELS.astype(np.int16) + 20] * frames)
    data.set_pixel_data(stored, "MONOCHROME2", 16, generate_instance_uid=False)
    holder = pydicom.Dataset() if grouped else data
    holder.RescaleSlope, holder.RescaleIntercept = 0.5, -10
    if grouped:
        data.SharedFunctionalGroupsSequence = [pydicom.Dataset()]
        data.SharedFunctionalGroupsSequence[0].PixelValueTransformationSequence = [holder]
    data.file_meta.TransferSyntaxUID = syntax
    data.save_as(path, enforce_file_format=True)


def table(separator=",", mark=".", before="", end="\n", encoding="utf-8", quote=""):
    def write(path):
        rows = (
            separator.join(quote + repr(v).replace(".", mark) + quote for v in row)
            for row in VALUES.tolist()
        )
        path.write_bytes((before + end.join(rows) + end).encode(encoding))

    return write


# These hold the values in [0, 1], or are pictures that are scaled to it.
SCALED = {
    "plain.npy": npy(VALUES),
    "big endian, Fortran.NPY": npy(np.asfortranarray(VALUES.astype(">f8"))),
    "all axes.npy": npy(VALUES[None, :, :, None]),
    "long double.npy": npy(VALUES.astype(np.longdouble)),
    "packed.npz": npy(VALUES, np.savez_compressed),
    "scène d'été [1].PNG": pillow(LEVELS),
    "wide.png": pillow(WIDE),
    "rgb.png": pillow(RGB),
    "rgba.png": pillow(np.dstack([RGB, OPAQUE])),
    "grey alpha.png": pillow(np.dstack([LEVELS, OPAQUE])),
    "wide rgb.png": lambda path: path.write_bytes(imagecodecs.png_encode(np.dstack([WIDE] * 3))),
    "palette.png": palette,
    "palette.bmp": palette,
    "palette.tif": palette,
    "png inside.jpg": pillow(LEVELS, format="PNG"),
    "grey.bmp": pillow(LEVELS),
    "rgb.BMP": pillow(RGB),
    "grey.TIFF": tiff(LEVELS),
    "wide big endian.tif": tiff(WIDE, byteorder=">"),
    "float.tif": tiff(VALUES),
    "lzw.tif": pillow(WIDE, compression="tiff_lzw"),
    "planes.tif": tiff(np.stack([WIDE] * 3), photometric="rgb", planarconfig="separate"),
    "rgba.tif": pillow(np.dstack([RGB, OPAQUE])),
    "negative.tif": tiff(255 - LEVELS, photometric="miniswhite"),
    "turned.tif": turned(6),
    **{f"turned {n}.png": turned(n) for n in range(2, 9)},
    "clean.csv": table(),
    "excel.CSV": table(end="\r\n", encoding="utf-8-sig"),
    "german.csv": table(
        ";", ",", "Messung, März;;\n" + "Höhe;" * 12 + "\n;;;\n", ";\r\n\r\n", "cp1252"
    ),
    "unicode.txt": table("\t", ",", encoding="utf-16"),
    "quoted.csv": table(",", ",", quote='"'),
    "hinted.csv": table(";", before="sep=;\n"),
    "numpy.txt": table(" ", before="# made by savetxt\n"),
    "pandas.csv": table(before=",".join(map(str, range(12))) + "\n"),
    "old mac.csv": table(", ", end="\r"),
}

# These hold 0..255, and are taken as they are.
RAW = {
    **{f"{kind}.npy": npy(LEVELS.astype(kind)) for kind in ("uint8", "int32", "uint64", "float16")},
    "volume.nii": nifti,
    "volume.NII.GZ": nifti,
    "slice.dcm": dicom,
    "IM0001": dicom,
    "enhanced.dcm": lambda path: dicom(path, grouped=True),
    "deflated.dcm": lambda path: dicom(path, syntax=pydicom.uid.DeflatedExplicitVRLittleEndian),
}
