from scmc_trainers.testing import CompleterContract


class TestBiasedDot(CompleterContract):
    model = "biased-dot"
