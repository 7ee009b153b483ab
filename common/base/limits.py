"""The stated limits. Everything within them fits RabbitMQ 4's 16 MiB messages."""

MAX_MESSAGE_BYTES = 15 * 2**20
#: What one message's arrays may take, which leaves room for the rest of it.
MAX_PAYLOAD_BYTES = 12 * 2**20
#: Columns of the design matrix.
MAX_TERMS = 600
#: Those of the extended and the external model together, whose joint Hessian is one message.
MAX_CSPML_TERMS = 880
#: Of the extended model, whose marker's model and constraints share that message.
MAX_CML_TERMS = 250
#: Synthetic copies of each row.
MAX_REPLICATES = 1000
MAX_SITES = 250
MAX_ANALYSES = 500
#: The text of a plan, with its defaults written out in each analysis.
MAX_PLAN_BYTES = 8 * 2**20
MAX_FORMULA_CHARS = 20_000
#: Levels of one variable. A site's policy sets a lower limit.
MAX_LEVELS = 500
#: Deals of the rows into folds that a study may count. With so many, a cell of 20 rows nearly
#: always gets 3 into each of 5 folds in one of them.
MAX_DEALS = 32
#: Deals of the rows into folds that a guarded study may count. Each fold is a known set of rows.
GUARDED_DEALS = 3
#: The earlier guarded studies whose groups of risk a typed model's are compared with.
EARLIER_GROUPINGS = 64
#: Rows times sites when predictions are shared, as every site receives every prediction.
MAX_SHARED_PREDICTIONS = 1_500_000
