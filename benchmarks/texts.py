"""Real English text that needs no download: the docstrings of the scientific packages."""

import functools
import re
from importlib.util import find_spec
from pathlib import Path

import numpy as np
from sklearn.decomposition import TruncatedSVD
from sklearn.feature_extraction.text import CountVectorizer, TfidfTransformer
from sklearn.preprocessing import normalize

_DOCSTRING = re.compile(r'"""(.+?)"""', re.DOTALL)


@functools.cache
def paragraphs(package):
    """The distinct paragraphs of prose in a package's docstrings."""
    found = set()
    for file in Path(find_spec(package).origin).parent.rglob("*.py"):
        for text in _DOCSTRING.findall(file.read_text(encoding="utf-8", errors="ignore")):
            found.update(" ".join(part.split()) for part in text.split("\n\n") if ">>>" not in part)
    return sorted(text for text in found if len(re.findall(r"\b[a-z]{3,}\b", text)) >= 8)


@functools.cache
def _analysed():
    """The counts of words, and a vector for each word from latent semantic analysis."""
    counter = CountVectorizer(stop_words="english", min_df=5, token_pattern=r"\b[a-z]{3,}\b")
    counts = counter.fit_transform(paragraphs("sklearn"))
    analysis = TruncatedSVD(128, n_iter=1, random_state=0)
    return counter, counts, analysis.fit(TfidfTransformer().fit_transform(counts)).components_.T


def embeddings(*packages):
    """For each package, the unit vectors of its paragraphs."""
    counter, _, words = _analysed()
    return [normalize(counter.transform(paragraphs(name)) @ words) for name in packages]


def documents(rng, count):
    """Histograms of 20 to 80 words, and a unit vector for each word."""
    _, counts, words = _analysed()
    sizes = np.diff(counts.indptr)
    rows = rng.choice(np.flatnonzero((sizes >= 20) & (sizes <= 80)), count, replace=False)
    return normalize(counts[rows].astype(float), "l1"), normalize(words)
