import io

import pandas as pd
import pytest

from scmc_torch._internal.display import to_csv
from scmc_torch.errors import InputError, LimitError, ReadError
from scmc_torch.reading import read_groups, split_ids

pytestmark = pytest.mark.filterwarnings("error")

GROUPS = [["ann", "Lee, Jo", "007"], ["ben"]], ["Up", "It"]
LISTS = pd.DataFrame({"users": GROUPS[0], "item": GROUPS[1]})


def read(data, **options):
    return read_groups(io.BytesIO(data.encode() if isinstance(data, str) else data), **options)


@pytest.mark.parametrize(
    "data",
    [
        'item,user1,user2,user3\nUp,ann,"Lee, Jo",007\nIt,ben,,\n',
        'item,user1,user2,user3\nUp,ann,"Lee, Jo",007\nIt,ben\n',
        'item,user,user,user\nUp,ann,"Lee, Jo",007\nIt,,,ben\n',
        "Friday\n\nUser 10;note;User 2;Movie;User 1\n007;x;Lee, Jo;Up;ann\n;;;It;ben\n",
        "Film\tMember A\tMember B\tMember C\r\nUp\tann\tLee, Jo\t007\r\nIt\tben\t\t\r\n",
        'users,item\n"ann, ""Lee, Jo"",007",Up\nben,It\n',
        'item;members\nUp;ann,"Lee, Jo",007\nIt;ben\n'.encode("utf-16"),
        'item,users\nUp,ann,"Lee, Jo",007\nIt,ben\n',
        'group,user,item,lower\n5,ann,Up,1\n2,ben,It,1\n5,"Lee, Jo",Up,1\n5,007,Up,1\n',
        'group,user,item\na,ann,Up\na,"Lee, Jo",Up\na,007,Up\na,ben,It\n',
        LISTS.to_csv(),
        LISTS.to_parquet(),
        to_csv(LISTS),
    ],
    ids=lambda value: ascii(value)[:25],
)
def test_every_form_gives_the_same_groups(data):
    assert read(data) == GROUPS


def test_integer_ids():
    assert read('users,item\n"1,200",3\n') == ([[1, 200]], [3])
    assert read("item,user1,user2\n3,1,2.0\n4,5,\n") == ([[1, 2], [5]], [3, 4])


def test_without_a_header_the_item_column_is_given():
    assert read("a,b,Up\nc,,It\n", item=2) == ([["a", "b"], ["c"]], ["Up", "It"])


@pytest.mark.parametrize(
    "text",
    ["user,item1,item2\na,x,y", 'items,user\n"x,y",a', "group,user,item\n0,a,x\n0,a,y"],
)
def test_bundles(text):
    assert read(text, bundles=True) == ([["x", "y"]], ["a"])


def test_each_groups_items_as_recommend_writes_them():
    text = "group,item,lower\nRoy,Up,1\nRoy,It,2\nLee,Up,3\n"
    assert read(text, bundles=True, user="group") == (
        [["Up"], ["It"], ["Up"]],
        ["Roy", "Roy", "Lee"],
    )


def test_our_own_output_reads_back():
    users = ["=1+1", "'=x", "'y", "-5", "@a", 'b,"c"']
    frame = pd.DataFrame({"group": 0, "user": users, "item": "+x", "lower": -1.5})
    assert read(to_csv(frame)) == ([users], ["+x"])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Up,ann,ben\n", "line 1.*expected a header with item and users"),
        ("group,item\n0,Up\n", "expected a header"),
        ("item,user1\nUp,ann\nIt,\n", "line 3.*no users"),
        ("item,user1\n,ann\n", "line 2.*item id is blank"),
        ("item,user1\nUp,ann,ben\n", "line 2.*expected 2 cells"),
        ("group,user,item\n,ann,Up\n", "line 2.*group id is blank"),
        ('item;users\nUp;a,"b\nIt;c\n', "line 2.*never closed"),
    ],
)
def test_bad_groups_are_refused(text, message):
    with pytest.raises(ReadError, match=message):
        read(text)


def test_the_size_of_a_group_is_limited():
    with pytest.raises(LimitError, match=r"line 2.*got 101"):
        read("item;users\nUp;" + ",".join(map(str, range(101))))


def test_split_ids():
    assert split_ids('a, b ,"c,d", "e ""f""",007,5" g') == ["a", "b", "c,d", 'e "f"', "007", '5" g']
    for text in ("", " ", "a,,b", "a,", ",a", '"a,b', '""'):
        with pytest.raises(InputError):
            split_ids(text)


def test_without_a_header_a_late_group_may_be_the_largest():
    text = "Up,ann,ben\n" * 5000 + "Jaws,ann,ben,cy\n"
    groups, items = read_groups(io.StringIO(text), item=0)
    assert (groups[-1], items[-1]) == (["ann", "ben", "cy"], "Jaws")
