import numpy as np
import pytest

from symstat import InputError, PointGroup
from symstat.symmetry.representations import (
    fourier_transform,
    inverse_fourier_transform,
    inverses,
    irreducible_representations,
    multiplication_table,
)

DIMENSIONS = {
    "C1": [1],
    "C2": [1] * 2,
    "C7": [1] * 7,
    "C60": [1] * 60,
    "D1": [1] * 2,
    "D2": [1] * 4,
    "D7": [1, 1, 2, 2, 2],
    "D6y": [1, 1, 1, 1, 2, 2],
    "D45": [1, 1] + [2] * 22,
    "T": [1, 1, 1, 3],
    "T222": [1, 1, 1, 3],
    "O": [1, 1, 2, 3, 3],
    "I1": [1, 3, 3, 4, 5],
    "I2": [1, 3, 3, 4, 5],
    "I4": [1, 3, 3, 4, 5],
    "I2:D5": [1, 1, 2, 2],
}


@pytest.fixture(params=DIMENSIONS)
def symbol(request):
    return request.param


def test_tables_follow_the_matrices(symbol):
    group = PointGroup.parse(symbol)
    matrices = group.matrices
    np.testing.assert_allclose(matrices[:, None] @ matrices, matrices[multiplication_table(group)], atol=1e-10)
    np.testing.assert_allclose(matrices[inverses(group)], matrices.transpose(0, 2, 1), atol=1e-10)


def test_representations_are_unitary_homomorphisms_of_the_known_dimensions(symbol):
    representations, table = irreducible_representations(symbol), multiplication_table(PointGroup.parse(symbol))
    assert [each.shape[1] for each in representations] == DIMENSIONS[symbol]
    np.testing.assert_allclose(representations[0], 1)
    for each in representations:
        np.testing.assert_allclose(each[:, None] @ each, each[table], atol=1e-10)
        np.testing.assert_allclose(np.linalg.inv(each), each.conj().transpose(0, 2, 1), atol=1e-10)


def test_schur_orthogonality_relations_hold(symbol):
    entries = np.hstack([np.sqrt(x.shape[1]) * x.reshape(len(x), -1) for x in irreducible_representations(symbol)])
    np.testing.assert_allclose(entries.conj().T @ entries / len(entries), np.eye(len(entries)), atol=1e-10)


def test_fourier_transform_follows_its_definition_and_inverts(symbol):
    values = np.random.default_rng(0).standard_normal((2, 3, PointGroup.parse(symbol).order))
    coefficients = fourier_transform(values, symbol)
    for block, matrices in zip(coefficients, irreducible_representations(symbol)):
        expected = np.mean([value * matrix.conj().T for value, matrix in zip(values[1, 2], matrices)], axis=0)
        np.testing.assert_allclose(block[1, 2], expected, atol=1e-12)
    np.testing.assert_allclose(inverse_fourier_transform(coefficients, symbol), values, atol=1e-10)


def test_wrong_shapes_are_refused():
    with pytest.raises(InputError, match="12 values"):
        fourier_transform(np.ones(24), "T")
    with pytest.raises(InputError, match="4 representations"):
        inverse_fourier_transform([np.ones((1, 1))], "T")
