import io
import json

import pytest

from scmc_torch import read_households
from scmc_torch.errors import LimitError, ReadError, ScmcWarning

pytestmark = pytest.mark.filterwarnings("error")

GROUPS = {"Roy": ["cy", "di", "ed"], "Lee": ["ben", "ann"]}
USERS = ["ann", "ben", "cy", "di", "ed", "flo"]


def read(text, **options):
    return read_households(io.StringIO(text), **options)


@pytest.mark.parametrize("known", [None, USERS])
@pytest.mark.parametrize(
    "text",
    [
        "group,user\nRoy,cy\nLee,ben\nRoy,di\nLee,ann\nRoy,ed",
        "Name;Age;Household ID\ncy;4;Roy\ndi;5;Roy\ned;6;Roy\nben;7;Lee\nann;8;Lee",
        "household,member1,member2,member3\nRoy,cy,di,ed\nLee,ben,ann,",
        "Name,Person 1,Person 2,Person 3,Phone\nRoy,cy,di,ed,1\nLee,ben,ann,NA,2",
        "Family,Adult,Partner,Child\nRoy,cy,di,ed\nLee,ben,ann",
        'Our club\n\nname,members\nRoy,"cy, di, ed"\nLee,"ben, ann"',
        "team,members\nRoy,cy,di,ed\nLee,ben,ann",
        "team,players\nRoy,cy|di|ed\nLee,ben|ann",
        "street,users\nRoy,\"['cy', 'di', 'ed']\"\nLee,\"['ben', 'ann']\"",
        'table,who\nRoy,"cy, di & ed"\nLee,ben & ann',
        "Roy\tcy,di,ed\nLee\tben,ann",
        "Roy: cy, di, ed\n\nLee: ben, ann\n",
        json.dumps(GROUPS),
        json.dumps([{"name": name, "members": each} for name, each in GROUPS.items()], indent=1),
    ],
)
def test_every_shape_gives_the_same_groups(text, known):
    assert list(read(text, known_ids=known).items()) == list(GROUPS.items())


@pytest.mark.parametrize(
    "text",
    [
        "user1,user2,user3\ncy,di,ed\nben,ann,",
        'members\n"cy,di,ed"\n"ben,ann"',
        "members\ncy,di,ed\nben,ann",
        "cy,di,ed\nben,ann",
        "cy di ed\nben ann",
    ],
)
def test_groups_without_names_are_numbered(text):
    assert read(text, known_ids=USERS) == {"1": GROUPS["Roy"], "2": GROUPS["Lee"]}


def test_the_ratings_tell_names_from_members():
    text = "Roy,cy,di,ed\nLee,ben,ann"
    assert read(text, known_ids=USERS) == read(text, name=0) == GROUPS
    assert read("Roy,cy\nRoy,di\nRoy,ed\nLee,ben\nLee,ann", known_ids=USERS) == GROUPS
    with pytest.warns(ScmcWarning, match="'Roy', was taken for members.*name=0"):
        assert read(text)["2"] == ["Lee", "ben", "ann"]


def test_numbers_as_names_and_as_members():
    expected = {"1": [7, 9], "2": [4, 8, 5], "3": [6, 1]}
    assert read("1\t7,9\n2\t4,8,5\n3\t6,1") == read("id,users\n1,7 9\n2,4 8 5\n3,6 1") == expected
    with pytest.warns(ScmcWarning, match="taken for the names.*name=False"):
        assert read("1,7,9\n2,4,8,5\n3,6,1", known_ids=range(10)) == expected
    assert read("1,7\n2,4\n3,6", name=False)["2"] == [2, 4]


def test_a_group_in_each_column():
    assert read("Roy,Lee\ncy,ben\ndi,ann\ned,", across=True) == GROUPS
    assert read("Table 1,Table 2\ncy,ben\ndi,") == {"Table 1": ["cy", "di"], "Table 2": ["ben"]}
    with pytest.warns(ScmcWarning, match="across=True"):
        read("Roy,Lee\ncy,ben\ndi,ann\ned,", known_ids=USERS)


def test_a_member_with_a_comma_and_bundles():
    assert read('group,user\na,"Lee, Jo"\na,ann') == {"a": ["Lee, Jo", "ann"]}
    assert read("bundle,item1,item2\nduo,Up,It", bundles=True) == {"duo": ["Up", "It"]}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("group,user\na,ann\na,ann", "line 3.*'ann' is in group 'a' twice"),
        ("group,user1,user2\na,ann,ben\na,cy,di", "line 3.*two groups are called 'a'"),
        ("group,user1,user2\na,,", "line 2.*no users"),
        ("group,user\na,ann\n,ben", "line 3.*group id is blank"),
        ("group\na\nb", "no column of users"),
    ],
)
def test_a_bad_file_is_refused(text, message):
    with pytest.raises(ReadError, match=message):
        read(text)


def test_a_gap_that_names_a_group_is_announced():
    with pytest.warns(ScmcWarning, match="line 3.*a mark for a gap"):
        assert read("group,user\na,ann\nn/a,ben") == {"a": ["ann"], "n/a": ["ben"]}


def test_a_huge_group_is_refused():
    with pytest.raises(LimitError, match="100 users"):
        read("group,user\n" + "".join(f"a,{user}\n" for user in range(101)))
