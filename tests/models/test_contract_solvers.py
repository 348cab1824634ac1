from scmc_trainers.testing import CompleterContract


class TestMatrixFactorization(CompleterContract):
    model = "mf"


class TestALS(CompleterContract):
    model = "als"


class TestSVT(CompleterContract):
    model = "svt"


class TestNNM(CompleterContract):
    model = "nnm"
