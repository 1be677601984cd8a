import pandas as pd
import pytest


@pytest.fixture
def marks(request):
    """Table 5.3 of the thesis on the EM algorithm for linear regression with missing covariates."""
    return pd.read_csv(request.path.parent / "marks.csv")
