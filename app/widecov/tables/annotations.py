"""Rows and columns that describe the measurements rather than being some, known by their names."""

import re
from collections.abc import Sequence

import numpy as np

from widecov.vocabulary.warnings import FileWarning, Notice

# The totals that HTSeq and STAR list among the genes.
COUNTER = re.compile(
    r"__(no_feature|ambiguous|too_low_aQual|not_aligned|alignment_not_unique)"
    r"|N_(unmapped|multimapping|noFeature|ambiguous)"
)
_ANNOTATION = re.compile(
    r"(?i:#?(chr|chrom|chromosome|strand|pos|position|bp|coord(inate)?|mapinfo|cm"
    r"|(chr|chrom|tx|cds|gene|probe|peak|region)?[ _.]?(start|end|stop)"
    r"([ _.]?(pos(ition)?|\(bp\)))?"
    r"|(gene|exon|transcript|effective|eff|sequence)?[ _.]?length"
    r"|lat(itude)?|lon(g|gitude)?|easting|northing|entrez[ _.]?(gene)?[ _.]?(id)?"
    r"|mol\.? ?weight.*))|" + COUNTER.pattern
)
# What heads the labels of a table that has a row for each gene, taxon or the like.
NAMES_FEATURES = re.compile(
    r"(?i)#? ?(ensembl[ _.]?)?(gene|transcript|tx|probe(set)?|otu|asv|feature|taxon|clade"
    r"|protein)s?([ _.]?(id|ids|name|symbol))?|target_id|id_ref"
)
_LONGEST_NAME = 32


def named_as_annotations(names: Sequence[str]) -> np.ndarray:
    # A ticker in capitals, such as BP or CM, is no annotation; and none ends in a digit.
    return np.array(
        [
            len(name) < _LONGEST_NAME
            and not name[-1:].isdigit()
            and not (name.isupper() and len(name) < 5)
            and bool(_ANNOTATION.fullmatch(name))
            for name in names
        ]
    )


def about_genes(array: str, kind: str) -> Notice:
    return FileWarning.SAMPLES_IN_COLUMNS(
        f"`{array}` was read as {kind}, without its metadata. Such a file has a row for each gene, "
        "probe or taxon: for their covariance, use layout=variables_by_samples."
    )
