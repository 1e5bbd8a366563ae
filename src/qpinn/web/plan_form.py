"""The form for a household's plan. Its fields are the keys of a household file."""

from qpinn.web.fields import Bills, Column, Field, Flag, Group, Rows

PLAN_FORM = (
    Group(
        "The household",
        [
            Field("age", "Age"),
            Field("wealth", "Savings", "All that can be invested."),
            Field("income", "Pay a year"),
            Field("retire", "Retire at", "The pension starts then, unless you give its age.", default="65"),
            Field("pension", "Pension a year"),
            Field("pension_age", "Pension from age", default="retirement"),
            Field("essential", "Essential spending", "A year. It is never cut."),
            Field("risk_aversion", "Risk aversion", "From 2, bold, to 10, cautious.", default="5"),
        ],
        "Give money after tax and at today's prices, such as 60000 or 60k.",
        is_open=True,
    ),
    Group(
        "A partner",
        [
            Field("partner_age", "Partner's age"),
            Field("partner_income", "Partner's pay a year"),
            Field("partner_retire", "Partner retires at", default="65"),
            Field("partner_pension", "Partner's pension a year"),
            Field("partner_pension_age", "Partner's pension from age", default="retirement"),
            Field("partner_unindexed_pension", "Partner's fixed pension", "A year. Inflation erodes it."),
            Field("partner_lifespan", "Partner's likeliest age at death", default="the same"),
            Field("couple_needs", "Needs as a couple", "Times those of one person.", default="1.5"),
            Field(
                "survivor_pension", "Survivor's share", "Of the other's pension, such as 50%.", default="the larger one"
            ),
            Field(
                "life_cover", "Life insurance", "The share of the pay that it replaces.", default="as the bills need"
            ),
        ],
        "The savings and the bills are shared. These ages are the partner's own.",
        clear="Remove the partner",
    ),
    Group(
        "Bills and windfalls",
        [
            Bills(
                "expenses",
                "Bills",
                "On top of everyday spending, at today's prices.",
                message_name="expense",
                add="Add a bill",
            ),
            Bills(
                "debts",
                "Debt repayments",
                "Fixed sums, such as a mortgage's.",
                message_name="debt",
                add="Add a debt",
                is_yearly=True,
            ),
            Bills(
                "windfalls",
                "Windfalls",
                "Such as an inheritance or rent.",
                message_name="windfall",
                add="Add a windfall",
            ),
        ],
        "Ages are those of the first person.",
    ),
    Group(
        "Work",
        [
            Field("income_growth", "Pay rises a year", "Above inflation, such as 1%.", default="0%"),
            Field("income_risk", "Risk to the pay", "The size of lasting shocks a year.", default="5%"),
            Field("job_loss", "Chance of losing the job", "A year, such as 3%.", default="0%"),
            Field("job_search", "Years to find another", default="0.5"),
            Field("benefit", "Benefit meanwhile", "As a share of the pay.", default="40%"),
            Field("safe_pay", "Safe share of the pay", "The part that can never be lost.", default="as the bills need"),
            Flag("pension_follows_income", "Shocks to the pay carry over to the pension"),
            Rows(
                "career_breaks",
                "Career breaks",
                message_name="career break",
                add="Add a break",
                columns=[Column("Ages without pay", "40-42")],
            ),
        ],
    ),
    Group(
        "Later life",
        [
            Field("lifespan", "Likeliest age at death", default="87"),
            Field("last_age", "The plan ends at age", default="105"),
            Field("bequest", "Bequest", "In years of spending.", default="0"),
            Field("discount", "Impatience", "How much less next year counts.", default="2%"),
            Field("unindexed_pension", "Fixed pension", "A year. Inflation erodes it."),
            Field("annuity_rate", "Annuity rate on offer", "Such as 4.5%. The plan then says how much is best to buy."),
            Field("annuity", "Buy an annuity for", "A sum paid today."),
        ],
    ),
    Group(
        "Markets, fees and tax",
        [
            Field("expect.stocks", "Return on stocks", default="5.5% after inflation"),
            Field("expect.bonds", "Return on bonds", default="cash plus 0.7%"),
            Field("rate", "Return on cash", default="1.5% after inflation", may_name_file=True),
            Field("inflation", "Inflation", "If you fill this in, type the returns before inflation.", default="2%"),
            Field("fee", "Fees a year", "Of the savings, such as 0.5%.", default="0%"),
            Field("tax_on_returns", "Tax on returns", "Such as 20%.", default="0%"),
        ],
        "Type yearly returns after inflation, unless you also fill in the inflation.",
    ),
)
