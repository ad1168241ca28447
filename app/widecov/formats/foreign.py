"""Files that cannot be read, recognised so that the refusal can say how to export them."""

from widecov.errors import UnsupportedTypeError

_EXPORTS = {
    (b"MATLAB 5.0", b"MATLAB 7.3"): ("a MATLAB file", "In MATLAB: writematrix(X, 'data.csv')"),
    (b"\x89HDF\r\n\x1a\n",): (
        "an HDF5 file (as are NetCDF 4, h5ad, loom and BIOM 2)",
        "In Python: numpy.save('data.npy', h5py.File('file.h5')['NAME'][:]). For BIOM: "
        "biom convert -i table.biom -o table.tsv --to-tsv",
    ),
    (b"CDF\x01", b"CDF\x02", b"CDF\x05"): (
        "a NetCDF file",
        "In Python: xarray.open_dataset('file.nc')['NAME'].to_pandas().to_csv('data.csv')",
    ),
    (b"X\n\0\0\0", b"RDX2\n", b"RDX3\n"): ("an R data file", "In R: write.csv(X, 'data.csv')"),
}


def refuse_foreign(body: bytes) -> None:
    """Refuse a MATLAB, Octave, HDF5, NetCDF or R file, saying how to export its matrix."""
    if body.startswith(b"# Created by Octave") and b"complex matrix\n" in body[:4096]:
        raise UnsupportedTypeError(
            "unsupported_media_type",
            "This is a complex matrix from Octave's `save`, which cannot be read. Export it and "
            "send that: csvwrite('data.csv', X)",
        )
    for magic, (name, export) in _EXPORTS.items():
        if body.startswith(magic):
            raise UnsupportedTypeError(
                "unsupported_media_type",
                f"This is {name}, which cannot be read. Export the matrix and send that. {export}",
            )
