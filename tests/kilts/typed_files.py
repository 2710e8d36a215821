"""Files typed from the public descriptions of the format, not made by our own writer, with results worked out on paper.

Trips: 1 and 2 are in the week that ends on Saturday 5 January 2019, and 3 is on the Sunday after.
"""

from pathlib import Path

import hetero
from tests.helpers import expecting

OLD = {
    "Master_Files/Latest/products.tsv": """
upc|upc_ver_uc|upc_descr|product_module_code|product_module_descr|brand_descr|multi|size1_amount|size1_units
001234500001|1|FRSK PÂTÉ 2" TN|1303|CAT FOOD - WET TYPE|FRISKIES|1|5.5|OZ  
001234500001|2|FRSK "NEW|1303|CAT FOOD - WET TYPE|FRISKIES|0|0.25|PO
071234500002|1|CTL CARTN 12S|1303|CAT FOOD - WET TYPE|CTL BR|12|3|OZ
001234500003|1|KIBBLE TN|1306|CAT FOOD - DRY TYPE|MEOW|1|1|CT
""",
    "2019/Annual_Files/products_extra_2019.tsv": """
upc|upc_ver_uc|panel_year|flavor_descr
71234500002|1|2019|CHICKEN & LIVER
1234500001|2|2019|
""",
    "2019/Annual_Files/panelists_2019.tsv": """
Household_Cd|Panel_Year|Projection_Factor|Projection_Factor_Magnet|Household_Income|Household_Size|Fips_State_Cd|Fips_County_Cd|Scantrack_Market_Identifier_Cd|Scantrack_Market_Identifier_Desc|DMA_Cd|DMA_Name
11|2019|1000||21|2|36|61|9|Urban NY|501|NEW YORK NY
12|2019|3000||27|4|36|47|9|Urban NY|501|NEW YORK NY
13|2019|2000||3|1|17|31|2|Chicago|602|CHICAGO IL
""",
    "2019/Annual_Files/trips_2019.tsv": """
trip_code_uc|household_code|purchase_date|retailer_code|panel_year
3000000001|11|2018-12-30|1|2019
3000000002|12|2019-01-05|1|2019
3000000003|11|2019-01-06|1|2019
3000000004|13|2019-01-02|1|2019
3000000005|99|2019-01-02|1|2019
""",
    "2019/Annual_Files/purchases_2019.tsv": """
trip_code_uc|upc|upc_ver_uc|quantity|total_price_paid|coupon_value|deal_flag_uc
3000000001|001234500001|1|2|1.20|0|0
3000000001|001234500001|1|1|0.60|0.30|1
3000000001|001234500003|1|1|9.99|0|0
3000000002|001234500001|1|1|0.90|0|0
3000000002|071234500002|1|1|6.00|1.20|1
3000000003|001234500001|2|2|1.00||0
3000000003|071234500002|1|1|0.00|0|0
3000000004|001234500001|1|4|2.80|0|0
3000000005|001234500001|1|1|0.50|0|0
3000000006|001234500001|1|1|0.50|0|0
""",
    "Revised_Panelist_Files/panelists_2019.tsv": "\nHousehold_Cd|Panel_Year\n",
}
NEW = {
    "2021/Annual_Files/productdesc.tsv": """
upc|year|product_descr|product_module_code|product_module_descr|multi
1234500001|2021|FRSK PÂTÉ 2" TN|1303|CAT FOOD - WET TYPE|1
71234500002|2021|MASKED|1303|CAT FOOD - WET TYPE|12
""",
    "2021/Annual_Files/productattributes.tsv": "\nupc|year|FLAVOR|FLAVOR_cd\n71234500002|2021|CHICKEN|7\n",
    "2021/Annual_Files/panelist.tsv": """
household_code|panel_year|projection_factor|household_income|household_size|fips_state_code|fips_county_code
11|2021|1100|23|3|36|61
14|2021|500|4|1|36|47
13|2021|2000|3|1|17|31
""",
    "2021/Annual_Files/trip.tsv": """
trip_code_uc|household_code|purchase_date|panel_year
3000000001|14|2021-01-02|2021
3000000002|11|2020-12-27|2021
""",
    "2021/Annual_Files/purchase.tsv": """
trip_code_uc|upc|quantity|total_price_paid|coupon_value|panel_year|product_module_code_hms|brand_descr_hms|multi_hms|size1_amount_hms|size1_unit_hms
3000000001|1234500001|5|4.00|0|2021| 1303|FRISKIES|1|00000005500|OZ
3000000002|71234500002|2|12.00|0|2021|1303|MASKED|12|00000003000|OZ 
3000000002|55|1|1.00|0|2021|||||
""",
}
ONE, TWO, PACK = "UPC 001234500001", "UPC 001234500001 v2", "UPC 071234500002"
FLAVOURS = {"tuna": ["TUNA", "tn"], "chicken": "chicken"}


def write(files, *edits, line_end="\n"):
    for name, text in files.items():
        for old, new in edits:
            text = text.replace(old, new)
        path = Path("kilts/nielsen_extracts/HMS", name)
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(text[1:].replace("|", "\t").replace("\n", line_end).encode("latin-1"))


def read(**options):
    defaults = {"module": 1303, "flavours": FLAVOURS, "min_records": 1, "progress": False}
    area = {} if {"dma", "scantrack", "counties"} & set(options) else {"dma": 501}
    with expecting("Purchase records left out"):
        return hetero.read_kilts("kilts", **defaults | area | options)


def counts(panel):
    choices = panel.choices
    return choices.set_index(["consumer", choices["market"].dt.strftime("%y-%m-%d"), "product"])["count"].to_dict()
