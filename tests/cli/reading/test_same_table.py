"""One table reads the same from CSV, Stata and Excel, however each column is stored."""

import numpy as np
import pandas as pd
from hypothesis import given
from hypothesis import strategies as st

WORDS = ["bus", "car", "vélo"]
COUNTS = ["int8", "int16", "int32", "float32", "float64", "str"]
AMOUNTS = ["float32", "float64", "str", "${:,.2f}", "{:.2f} £", "percent"]


def stored(values, kind):
    if kind == "percent":
        return values.map(lambda value: f"{100 * value:.0f}%")
    return values.map(kind.format) if "{" in kind else values.astype(kind)


@given(
    st.lists(
        st.tuples(
            st.integers(-100, 100), st.integers(-999_999, 999_999), st.sampled_from(WORDS), st.booleans()
        ),
        min_size=1,
        max_size=8,
    ),
    st.sampled_from(COUNTS),
    st.sampled_from(["value", "factor", "alternative", "id"]),
    st.sampled_from(AMOUNTS),
    st.sampled_from(["str", "category"]),
    st.sampled_from(["bool", "int8", "str"]),
    st.sampled_from([114, 117, 118, 119]),
)
def test_same_table(tmp_path_factory, read_file, rows, count, role, amount, word, truth, version):
    table = pd.DataFrame(rows, columns=["count", "amount", "word", "truth"])
    table["amount"] /= 100
    kinds = dict(zip(table, (count, amount, word, truth), strict=True))
    saved = pd.DataFrame({name: stored(table[name], kind) for name, kind in kinds.items()})
    folder = tmp_path_factory.mktemp("table")
    saved.to_csv(folder / "a.csv", index=False)
    if word == "category":  # Codes from 1, as Stata's encode gives them.
        coded = saved.assign(word=saved["word"].cat.codes + 1)
        labels = {"word": dict(enumerate(saved["word"].cat.categories, 1))}
        coded.to_stata(folder / "a.dta", version=version, value_labels=labels)
    else:
        saved.to_stata(folder / "a.dta", version=version, convert_strl=["word"] if version > 117 else None)
    # Excel has only doubles.
    saved.assign(amount=table["amount"] if amount == "float32" else saved["amount"]).to_excel(
        folder / "a.xlsx"
    )

    expected = table.astype(
        {"count": float if role == "value" else np.int64, "word": "category", "truth": float}
    )
    for path in sorted(folder.iterdir()):
        frame, _ = read_file(path, count=role, amount="value", word="value", truth="value")
        pd.testing.assert_frame_equal(frame.reset_index(drop=True), expected, check_exact=True)
