"""Cells as spreadsheet programs and exporters store them."""

import io
from zipfile import ZipFile

import pytest

from service.imports.formats.upload import Upload
from service.imports.formats.workbooks import read_workbook_rows

NAMESPACES = 'xmlns="http://purl.oclc.org/ooxml/spreadsheetml/main" xmlns:r="urn:relationships"'
STRINGS = (
    "<si><t>Room</t></si><si><r><t>ZN</t></r><r><rPr/><t>-T</t></r><rPh><t>hint</t></rPh></si>"
)
STYLES = (
    '<numFmts><numFmt numFmtId="164" formatCode="dd.mm.yyyy hh:mm"/></numFmts><cellXfs>'
    + "".join(f'<xf numFmtId="{format_id}"/>' for format_id in (0, 164, 20, 46))
    + "</cellXfs>"
)


def build_relationships(**targets):
    links = (
        f'<Relationship Id="{kind}1" Type="urn:types/{kind}" Target="{target}"/>'
        for kind, target in targets.items()
    )
    return f"<Relationships>{''.join(links)}</Relationships>"


def read_rows(rows_xml, properties="", state="visible"):
    sheets = f'<sheets><sheet name="Log" state="{state}" r:id="worksheet1"/></sheets>'
    parts = {
        "_rels/.rels": build_relationships(officeDocument="xl/workbook.xml"),
        "xl/_rels/workbook.xml.rels": build_relationships(
            worksheet="/xl/log.xml", sharedStrings="strings.xml", styles="../xl/styles.xml"
        ),
        "xl/workbook.xml": f"<workbook {NAMESPACES}>{properties}{sheets}</workbook>",
        "xl/strings.xml": f"<sst {NAMESPACES}>{STRINGS}</sst>",
        "xl/styles.xml": f"<styleSheet {NAMESPACES}>{STYLES}</styleSheet>",
        "xl/log.xml": f"<worksheet {NAMESPACES}><sheetData>{rows_xml}</sheetData></worksheet>",
    }
    with ZipFile(file := io.BytesIO(), "w") as archive:
        for path, xml in parts.items():
            archive.writestr(path, xml)
    return {name: list(rows()) for name, rows in read_workbook_rows(Upload(file, 2**20)).items()}


@pytest.mark.parametrize(
    ("cell", "expected"),
    [
        ("<c><v>72.099999999999994</v></c>", "72.1"),
        ("<c><f>A2</f><v>-101</v></c>", "-101"),
        ('<c t="s"><v>1</v></c>', "ZN-T"),
        ('<c t="inlineStr"><is><t>A &amp; B</t></is></c>', "A & B"),
        ('<c t="str"><f>A2</f><v>text</v></c>', "text"),
        ('<c t="b"><v>0</v></c>', "False"),
        ('<c t="e"><v>#N/A</v></c>', "#N/A"),
        ('<c t="d"><v>2026-07-13T01:00:00</v></c>', "2026-07-13T01:00:00"),
        ('<c s="1"><v>46216.041666666664</v></c>', "2026-07-13T01:00:00"),
        ('<c s="1"><v>1e30</v></c>', "#VALUE!"),
        ('<c s="2"><v>0.5</v></c>', "12:00:00"),
        ('<c s="2"><v>1</v></c>', "24:00:00"),
        ('<c s="3"><v>1.5</v></c>', "36:00:00"),
    ],
)
def test_read_workbook_rows_formats_cell(cell, expected):
    assert read_rows(f"<row>{cell}</row>") == {"Log": [(1, [expected])]}


def test_read_workbook_rows_positions_cells_by_reference():
    rows_xml = (
        '<row r="3"><c r="C3"><v>3</v></c><c><v>4</v></c></row>'
        '<row><c r="A4" s="1"/></row><row><c r="B5" t="s"><v>0</v></c></row>'
    )
    assert read_rows(rows_xml) == {"Log": [(3, ["", "", "3", "4"]), (5, ["", "Room", "", ""])]}


def test_read_workbook_rows_applies_1904_epoch():
    rows = read_rows('<row><c s="1"><v>44754</v></c></row>', '<workbookPr date1904="1"/>')
    assert rows == {"Log": [(1, ["2026-07-13T00:00:00"])]}


def test_read_workbook_rows_skips_hidden_sheet():
    assert read_rows("<row><c><v>1</v></c></row>", state="hidden") == {}
