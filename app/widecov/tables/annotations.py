"""Recognising by name the rows and columns that describe measurements, such as a gene's length."""

import itertools
import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from widecov.errors import listing, quote
from widecov.tables.names import are_in_use, cached_by_names, match_names
from widecov.tables.reader_settings import Reading
from widecov.tables.table import Table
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
# What a spectrometer says of each feature. These match a name's words, in lower case.
_OF_A_FEATURE = (
    r"((row|average|avg|mean|median|apex|precursor|observed|reference|calc|neutral|exact) )?({})"
    r"( ?(med|median|min|max|mean|apex|start|end))?( (mins?|minutes|s|sec|seconds|da|kda|ppm))?"
)
_SURE_ANNOTATION = re.compile(
    _OF_A_FEATURE.format("m z|mass to charge|ret(ention)? ?(time|index)")
    + r"|\w+ mz|(mz|rt)(med|min|max)|(\w+ )?rt (mins?|minutes|s|sec|seconds)"
)
# Alone, each of these could be a sample: RT may be the one at room temperature.
_MASS = re.compile(_OF_A_FEATURE.format("mz|(monoisotopic )?mass|mw|molecular weight"))
_TIME = re.compile(_OF_A_FEATURE.format("rt|time"))
_BESIDE_THOSE = re.compile(
    _OF_A_FEATURE.format(
        "ri|t ?r|charge|ccs|ion mobility|drift time|npeaks|ms ?level|pcgroup|fwhm|fill"
        "|(chromatographic )?peak width|s n( average)?|(total )?score"
    )
)
_EDGE_SAMPLES = 40  # at either end of a table, among which annotations are looked for


@cached_by_names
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


def annotations_among_points(names: Sequence[str]) -> list[Notice]:
    """Warn of columns such as a gene's length or m/z, in `points` that has a column for each."""
    suspects = are_annotation_names(names).copy()
    suspects[_annotations_among(names)[0]] = True
    if not suspects.any():
        return []
    shown = listing([quote(name) for name in itertools.compress(names, suspects)])
    message = (
        f"These columns of `points` were scored, but their names suggest that they describe the "
        f"variables: {shown}. If so, pass over their results, or leave them out of the file."
    )
    return [FileWarning.SUSPECTED_ANNOTATION(message)]


def may_have_annotations(table: Table) -> bool:
    """Tell whether any row or column of a table is named like an annotation, such as m/z."""
    return any(_annotations_among(names)[0] for names in (table.columns, table.labels) if names)


def without_annotations(table: Table, reading: Reading) -> Table:
    """Return `data` without the rows or columns, such as m/z, that describe its variables.

    They stand among the samples, and would be taken for some. They stay if the caller has chosen
    the samples by `include`, or has set index=false.
    """
    if reading.is_square or reading.index is False:
        return table
    if not reading.layout_is_set and (hint := _features_in_rows_warnings(table.columns or ())):
        return replace(table, notices=(*table.notices, *hint))
    samples = (table.columns if reading.transposed else table.labels) or ()
    places, is_certain = _annotations_among(samples)
    if len(places) in (0, len(samples)):
        return table
    if reading.transposed and table.column_numbers is not None:
        used = are_in_use(samples, table.column_numbers, reading)
        used &= not match_names(samples, reading.include)[1]
        places = [place for place in places if used[place]]
    shown = listing([quote(samples[place]) for place in places])
    if places and is_certain:
        kept = np.delete(np.arange(len(samples)), places)
        table = table.only_columns(kept) if reading.transposed else table.only_rows(kept)
        notice = FileWarning.ASSUMED_ANNOTATION(
            f"These describe the variables of `data`, as m/z and retention time do, and were left "
            f"out of the samples: {shown}. If they are samples, set index=false. Check that the "
            f"others are: {listing([quote(samples[j]) for j in kept[:8].tolist()], len(kept))}."
        )
    else:
        notice = FileWarning.SUSPECTED_ANNOTATION(
            f"These were taken as samples of `data`, but their names suggest that they describe "
            f"the variables: {shown}. If so, leave them out."
        )
    return replace(table, notices=(*table.notices, notice)) if places else table


def _features_in_rows_warnings(columns: Sequence[str]) -> list[Notice]:
    """Warn that a table with columns such as m/z has a row for each feature, and needs `layout`."""
    places, is_certain = _annotations_among(columns)
    if not is_certain:
        return []
    message = (
        f"`data` has a column {quote(columns[places[0]])}, as a table with a row for each "
        "feature does. For the features' covariance, use layout=variables_by_samples."
    )
    return [FileWarning.SAMPLES_IN_COLUMNS(message)]


@cached_by_names
def _annotations_among(names: Sequence[str]) -> tuple[list[int], bool]:
    """Return the places of the names that seem to describe features, and whether that is certain.

    It is if one name is unmistakable, or if there is both a mass and a retention time.
    """
    places = range(len(names))
    words = {
        place: re.sub(r"[\W_]+", " ", names[place].lower()).strip()
        for place in sorted({*places[:_EDGE_SAMPLES], *places[-_EDGE_SAMPLES:]})
        if len(names[place]) < _LONGEST_NAME and not names[place][-1:].isdigit()
    }
    sure, masses, times, others = (
        {place for place, own in words.items() if pattern.fullmatch(own)}
        for pattern in (_SURE_ANNOTATION, _MASS, _TIME, _BESIDE_THOSE)
    )
    if sure or (masses and times):
        return sorted(sure | masses | times | others), True
    # Two capitals are as likely a country or a ticker.
    return sorted(p for p in masses | times if names[p] not in ("MW", "MZ")), False


def genes_in_rows_warning(array: str, kind: str) -> Notice:
    """Return the warning that `array`, a file of this `kind`, has its variables in rows."""
    return FileWarning.SAMPLES_IN_COLUMNS(
        f"`{array}` was read as {kind}, without its metadata. Such a file has a row for each gene, "
        "probe or taxon: for their covariance, use layout=variables_by_samples."
    )
