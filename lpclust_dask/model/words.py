"""Cut text into words, in any script: a word is a run of letters, marks and digits, in lower case."""

import unicodedata

import numpy as np
import pyarrow as pa

from lpclust_dask.arrays import Array
from lpclust_dask.schema.batches import offsets
from lpclust_dask.schema.buffers import number_column

LONGEST_WORD = 48  # characters; longer runs are hashes, or sentences in a script without spaces

_JOINERS = [*map(ord, "'\u2019\u200c\u200d")]  # between letters: apostrophes, and Persian and Indic joiners
_FIRST_SYLLABLE = "\u0900"  # in the scripts before it, one character is only a letter


def words_in(texts: pa.Array) -> tuple[pa.Array, Array]:
    """Return all the words, and the number of the text that each is from."""
    lowered = [unicodedata.normalize("NFC", text).lower() if text else "" for text in texts.to_pylist()]
    text = " ".join(lowered)
    characters = np.frombuffer(text.encode("utf-32-le"), np.uint32)
    in_word = _are_in_words(characters)
    in_word[1:-1] |= in_word[:-2] & in_word[2:] & np.isin(characters[1:-1], _JOINERS, kind="sort")
    edges = np.flatnonzero(np.diff(in_word, prepend=False, append=False))
    starts = edges[::2]
    lengths = edges[1::2] - starts
    is_word = (lengths <= LONGEST_WORD) & ((lengths > 1) | (characters[starts] >= ord(_FIRST_SYLLABLE)))
    counts = np.diff(np.searchsorted(starts[is_word], offsets([len(one) + 1 for one in lowered])))
    runs = _cut(text.encode(), edges)  # words, and what lies between them
    return runs.take(number_column(2 * np.flatnonzero(is_word))), np.repeat(np.arange(len(lowered)), counts)


def _cut(content: bytes, edges: Array) -> pa.Array:
    """Return the text from each edge to the next. They count characters, which start at certain bytes."""
    if not content.isascii():
        is_first = np.frombuffer(content, np.uint8) >> 6 != 0b10
        edges = np.append(np.flatnonzero(is_first), len(content))[edges]
    buffers = [None, pa.py_buffer(np.append(edges, len(content)).astype(np.int64)), pa.py_buffer(content)]
    return pa.Array.from_buffers(pa.large_string(), len(edges), buffers)


def _are_in_words(characters: Array) -> Array:
    is_in_words = np.zeros(characters.max(initial=0) + 1, bool)
    is_in_words[characters] = True
    for code in np.flatnonzero(is_in_words).tolist():
        is_in_words[code] = unicodedata.category(chr(code))[0] in "LMN"
    return is_in_words[characters]
