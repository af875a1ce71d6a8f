import io

import pytest

from jaxsir import read_cases
from jaxsir.data.files import sources
from jaxsir.data.tables import table
from jaxsir.numerics.validation import InputError
from tests.data.support import times

COUNTS = "date,cases\n2021-04-03,2\n2021-04-04,0\n2021-04-06,1\n"
DAYS = ["2021-04-03", "2021-04-03", "2021-04-06"]


@pytest.mark.parametrize(
    "content",
    [
        "label;removal\n1;2,5\n2;0,25\n3;Inf\n",
        "label removal\n1 2,5\n2 0,25\n3 Inf\n",
        'label,removal\n1,"2,5"\n2,"0,25"\n3,Inf\n',
        "removal\n2,5\n0,25\nInf\n",
        "label\tremoval\n-\t\n1\t2.5\n2\t0.25\n3\tInf\n",
        "School outbreak, spring term\n\nlabel,removal,\nAnn,2.5,\n,,\nBo,0.25,\nCy,Inf,\n",
        "# from the ward\n  label   removal\n  a       2.5\n  b       .25\n  c       +Inf\n",
        "name      removal time\nAnn Lee   2.5\nBo        0.25\nCy Li     Inf\n",
        "removal time\n2.5\n25e-2\nInf\n",
        "Outbreak 2021\nlabel removal\n1 2.5\n2 0.25\n3 Inf\n",
        "School outbreak\n1,2.5\n2,0.25\n3,Inf\n",
        '"label" "removal"\n"1" 1 2.5\n"2" 2 0.25\n"3" 3 Inf\n',
        '"label","removal"\n"1",1,2.5\n"2",2,0.25\n"3",3,Inf\n',
        '"","label","removal"\n"1",1,2.5\n"2",2,0.25\n"3",3,Inf\n',
        '"x"\n"1" 2.5\n"2" 0.25\n"3" Inf\n',
        ",0\n0,2.5\n1,0.25\n2,inf\n",
        "| label | removal |\n|---|---|\n| a | 2.5 |\n| b | 0.25 |\n| c | Inf |\n",
        'label,removal,note\n1,2.5,"mild,\nat home"\n2,0.25,\n3,Inf,a; b\n',
    ],
)
def test_tables_of_everyone_as_people_save_them(read, content):
    cases = read(content, population=None)
    assert (times(cases), cases.population) == ([0.25, 2.5], 3)


@pytest.mark.parametrize(
    "content",
    [
        COUNTS + "Total,3\n",
        COUNTS + "\nTOTAL: 3\nSource: the county, 2021\n",
        COUNTS + "\nThese figures are provisional and may change\n",
        "Daily onsets\nPopulation,120\nReport date:,2021-05-01\n" + COUNTS,
        "sep=;\n" + COUNTS.replace(",", ";"),
        COUNTS.replace("2021-04-06", "date,cases\n2021-04-06"),
        COUNTS.replace("\n", "\r\r\n"),
        "date cases\n3 April 2021 2\n6 April 2021 1\n4 April 2021 0\n",
        "id onset age\n1 2021-04-03 00:00 7\n2 2021-04-03 00:00 9\n3 2021-04-06 00:00 7\n",
        "name,onset\nSum,2021-04-03\nAll,2021-04-03\nBo,2021-04-06\nTotal,3\n",
        "Имя;Дата\nЮлия;2021-04-03\nЮля;2021-04-03\nЯн;2021-04-06\n".encode("cp1251"),
        COUNTS.encode("utf-16-be"),
        COUNTS.replace("cases", "cases\n(yyyy-mm-dd),(people)"),
        COUNTS.replace(",2", ",\N{FULLWIDTH DIGIT TWO}"),
        f"```csv\n{COUNTS}```\n",
        "id,onset,age\n1,2021-04-03,7\n2,2021-04-03,9\n3,2021-04-06,7\nTotal,,23\n",
        "name,onset\nAl,2021-04-03\n*Bo,2021-04-03\nNote Li,2021-04-06\n",
    ],
)
def test_dated_tables_as_people_save_them(read, content):
    cases = read(content)
    assert (times(cases), cases.resolution, cases.warnings) == (DAYS, 1, ())


@pytest.mark.parametrize("count", ['"1,234"', "1 234", "1\N{NO-BREAK SPACE}234", "1234.0"])
def test_counts_may_have_thousands(read, count):
    assert read(f"day,cases\n1,6\n2,{count}\nTotal,1240\n", population=10**4).count == 1240


def test_only_a_table_of_labels_and_times_gives_the_population(read):
    assert read("label,removal\n1,5\n2,7\n", population=None).population == 2
    assert read("label,removal\n1,5\n2,7\n", population=9).population == 9
    for content in ("case,day\n1,5\n2,7\n", "id,onset\n1,2021-04-03\n", "1\n2\n", COUNTS):
        with pytest.raises(InputError, match="--population"):
            read(content, population=None)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "no cases"),
        ("date,cases\n", "no cases"),
        ("label\tremoval\n1\t\n2\t\n", "no cases"),
        ("label,removal\n1,Inf\n2,Inf\n", "no cases"),
        ("day,cases\n1,101\n", r"more cases \(101\) than people"),
        ("1,2\n2,Inf\n", "data list 2 people"),
        ("1,NA\n2,3.5\n", "row 1: the removal time is missing"),
        ("P1,\nP2,3\nP3,4\n", "row 1: the removal time is missing"),
        ("Ann,\nBo,3\nCy,4\n", "row 1: the removal time is missing"),
        ("Ann,soon\nBo,3\nCy,4\n", "row 1: .* not a removal time.* header"),
        ("label,removal\nAnn,soon\nBo,3\n", "row 2: .* not a removal time"),
        ("label,removal\nAnn,day unknown\nBo,3\n", "row 2: .* not a removal time"),
        ("T1,3\nT2,4\nT3,soon\nT4,5\n", "row 3: .* not a removal time"),
        ("time\n1\nnan\n", "row 3: the removal time is missing"),
        ("label,removal\nAnn Lee,\n2,3\n", "row 2: the removal time is missing"),
        ("name,onset\nBo,2021-04-03\n\nAnn Lee,\n", "row 4: the removal time is missing"),
        ("time\nsoon\n1\n", "row 2: .* not a removal time"),
        ('day\n1\n""\n3\n', "row 3: the removal time is missing"),
        ("removal\n2,5\n0,25\n", "row 2: .*decimal commas"),
        ("label,removal\n1,5,24\n2,2,84\n", "row 2: .*decimal commas"),
        ("label,removal,\n1,5,24\n2,2,84\n", "row 2: .*decimal commas"),
        ("1,5,24\n2,Inf\n3,2,84\n", "row 2: .*decimal commas"),
        ("id day age\n1 5 30\n2 40\n", "row 3: .* write NA"),
        ('id,day,note\n1,5,"mild\n2,6,\n3,7,\n', "row 2: a quotation mark"),
        ('id,day,note\n1,5,"mild\n2,6,\n3,7,"bad\n', "row 2: a quotation mark"),
        ("1..2\n4\n", "row 1: .* not a removal time"),
        ("1\n-Inf\n", "row 2: .* not a removal time"),
        ("1\n1e999\n", "row 2: .* not a removal time"),
        ("1\n1_0\n", "row 2: .* not a removal time"),
        ("a,1\nb,2\na,3\n", "row 3: .* also in row 1"),
        ("a,1\nb,2\nTotal,4\n", "row 3: .* cases listed is 2"),
        ("name,onset\nAnn,last week\nBo,2021-04-03\n", "row 2: .* not a date"),
        ("a,b\nAnn,mild\nBo,2021-04-03\n", "row 2: .* not a date"),
        ("day\nday 1\n2\n3\n", "row 2: .* not a removal time"),
        ("day;cases\n3;5;24\n7;3;1\n", "row 1: .* every column a heading"),
        ("day\n(unknown)\n2\n", "row 2: .* not a removal time"),
        ("0,13,20,22\n", "along one row"),
        ("a;1,250\nb;2,500\n", "row 1: .* decimals or thousands"),
        ("day;cases\n1;2\n2;1.000\n", "row 3: .* decimals or thousands"),
        (COUNTS + "Total,4\n", 'row 5: "Total" gives 4, but the counts add up to 3'),
        (COUNTS + "Total,\n", "row 5: .* gives no number"),
        (COUNTS + ",3\n", "row 5: the removal time is missing"),
        (COUNTS + "2021-04-07,-1\n", "row 5: .* negative"),
        (COUNTS + "2021-04-07,1.5\n", "row 5: .* not a whole number"),
        (COUNTS + "2021-04-07,\n", "row 5: the count is missing"),
        (COUNTS + "2021-04-07,<5\n", "row 5: .* not a count"),
        (COUNTS + "2021-04-07,1e12\n", "row 5: .* limit"),
        (COUNTS + "2021-04-03,1\n", "row 5: 2021-04-03 appears twice, here and in row 2"),
        (b"\x00\x01\x02abcdefghij", "not a text file"),
        (b"\xd0\xcf\x11\xe0abcdefghij", "damaged"),
        ('{"day": [1, 2]}', "JSON"),
    ],
)
def test_a_file_that_cannot_be_trusted_is_refused_with_its_row(read, content, cause):
    with pytest.raises(InputError, match=rf"cases\.csv[:,] .*{cause}"):
        read(content)


def test_open_files_and_standard_input_are_read(monkeypatch):
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(COUNTS.encode("utf-16"))))
    for source in ("-", io.StringIO("\ufeff" + COUNTS), io.BytesIO(COUNTS.encode())):
        assert times(read_cases(source, population=9)) == DAYS
    with pytest.raises(InputError, match=r"standard input: .*no cases"):
        read_cases("-", population=9)


def test_files_past_a_limit_are_refused(read, monkeypatch):
    class Endless:
        def read(self, size):
            return b"1" * size

    with pytest.raises(InputError, match=f"limit of {sources.MOST_BYTES // 10**6} MB"):
        read_cases(Endless())
    with pytest.raises(InputError, match="limit of 2,000,000 rows"):
        read("1\n" * 2_000_001)
    with pytest.raises(InputError, match="limit of 2,000 columns"):
        read("1," * 2_001)
    monkeypatch.setattr(table, "MOST_CELLS", 5)
    with pytest.raises(InputError, match="limit of 5 cells"):
        read(COUNTS)


def test_a_missing_file_a_folder_and_a_clash_of_names_are_refused(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError, match=r"nothing\.csv: no such file.*abakaliki"):
        read_cases("nothing.csv")
    with pytest.raises(InputError, match="cannot be read"):
        read_cases(tmp_path)
    with pytest.raises(InputError, match="Leave out --column"):
        read_cases("abakaliki", column="day")
    (tmp_path / "abakaliki").write_text("1\n")
    with pytest.raises(InputError, match="both a file"):
        read_cases("abakaliki")
    assert read_cases("./abakaliki", population=3).count == 1
