"""Recognising by name the rows and columns that describe measurements, such as a gene's length."""

import re
from collections.abc import Sequence

import numpy as np

from widecov.vocabulary.warnings import FileWarning, Notice

# The totals that HTSeq and STAR list among the genes.
SUMMARY_COUNTER = re.compile(
    r"__(no_feature|ambiguous|too_low_aQual|not_aligned|alignment_not_unique)"
    r"|N_(unmapped|multimapping|noFeature|ambiguous)"
)
_ANNOTATION_NAME = re.compile(
    r"(?i:#?(chr|chrom|chromosome|strand|pos|position|bp|coord(inate)?|mapinfo|cm"
    r"|(chr|chrom|tx|cds|gene|probe|peak|region)?[ _.]?(start|end|stop)"
    r"([ _.]?(pos(ition)?|\(bp\)))?"
    r"|(gene|exon|transcript|effective|eff|sequence)?[ _.]?length"
    r"|lat(itude)?|lon(g|gitude)?|easting|northing|entrez[ _.]?(gene)?[ _.]?(id)?"
    r"|mol\.? ?weight.*))|" + SUMMARY_COUNTER.pattern
)
# The name of the column of labels in a table that has a row for each gene, taxon or the like.
FEATURE_COLUMN_NAME = re.compile(
    r"(?i)#? ?(ensembl[ _.]?)?(gene|transcript|tx|probe(set)?|otu|asv|feature|taxon|clade"
    r"|protein)s?([ _.]?(id|ids|name|symbol))?|target_id|id_ref"
)
_LONGEST_NAME = 32


def are_annotation_names(names: Sequence[str]) -> np.ndarray:
    """Return which names are those of annotations, such as chromosome, length or latitude."""
    # A ticker in capitals, such as BP or CM, is no annotation; and none ends in a digit.
    return np.array(
        [
            len(name) < _LONGEST_NAME
            and not name[-1:].isdigit()
            and not (name.isupper() and len(name) < 5)
            and bool(_ANNOTATION_NAME.fullmatch(name))
            for name in names
        ]
    )


def genes_in_rows_warning(array: str, kind: str) -> Notice:
    """Return the warning that `array`, a file of this `kind`, has its variables in rows."""
    return FileWarning.SAMPLES_IN_COLUMNS(
        f"`{array}` was read as {kind}, without its metadata. Such a file has a row for each gene, "
        "probe or taxon: for their covariance, use layout=variables_by_samples."
    )
