"""Cut text into words, in any script: a word is a run of letters, marks and digits, in lower case."""

import unicodedata

import numpy as np
import pyarrow as pa

from lpclust_dask.arrays import Array
from lpclust_dask.schema.batches import offsets
from lpclust_dask.schema.buffers import number_column

ENCODING = "utf-32-le"  # of the words, so that NumPy can see their characters
LONGEST_WORD = 48  # characters; longer runs are hashes, or sentences in a script without spaces

_JOINERS = [*map(ord, "'\u2019\u200c\u200d")]  # between letters: apostrophes, and Persian and Indic joiners
_FIRST_SYLLABLE = "\u0900"  # in the scripts before it, one character is only a letter


def words_in(texts: pa.Array) -> tuple[pa.Array, Array]:
    """Return all the words as bytes, and the number of the text that each is from."""
    lowered = [unicodedata.normalize("NFC", text).lower() if text else "" for text in texts.to_pylist()]
    characters = np.frombuffer(" ".join(lowered).encode(ENCODING), np.uint32)
    in_word = _are_in_words(characters)
    in_word[1:-1] |= in_word[:-2] & in_word[2:] & np.isin(characters[1:-1], _JOINERS, kind="sort")
    edges = np.flatnonzero(np.diff(in_word, prepend=False, append=False))
    starts = edges[::2]
    lengths = edges[1::2] - starts
    buffers = [None, pa.py_buffer(offsets(characters.itemsize * lengths)), pa.py_buffer(characters[in_word])]
    words = pa.Array.from_buffers(pa.large_binary(), len(starts), buffers)
    text_starts = offsets([len(text) + 1 for text in lowered])
    owners = np.repeat(np.arange(len(lowered)), np.diff(np.searchsorted(starts, text_starts)))
    is_word = (lengths <= LONGEST_WORD) & ((lengths > 1) | (characters[starts] >= ord(_FIRST_SYLLABLE)))
    places = np.flatnonzero(is_word)
    return words.take(number_column(places)), owners[places]


def _are_in_words(characters: Array) -> Array:
    is_in_words = np.zeros(characters.max(initial=0) + 1, bool)
    is_in_words[characters] = True
    for code in np.flatnonzero(is_in_words).tolist():
        is_in_words[code] = unicodedata.category(chr(code))[0] in "LMN"
    return is_in_words[characters]
