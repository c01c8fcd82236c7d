// The analysis alone, from a definition as PostgreSQL prints it to chains. No server is asked.
import { expect } from 'chai'
import { tiesOf } from '../../lib/incremental/analysis/chains'
import { loadParser } from '../../lib/postgres/sql/parser'

const type = (name, more = {}) => ({
  type: name,
  comparedAs: { integer: 'bigint', 'character varying': 'text' }[name] ?? name,
  collation: null,
  operatorSchema: 'pg_catalog',
  isDomain: false,
  isLoose: false,
  isExact: name !== 'numeric',
  ...more,
})
const INT = type('integer')
const COLUMNS = Object.entries({
  id: INT,
  ref: INT,
  big: type('bigint'),
  amount: type('numeric'),
  code: type('character varying'),
  label: type('text'),
  loose: type('text', { isLoose: true, collation: 'public.anycase' }),
}).map(([name, of], position) => ({ ...of, name, number: position + 1, isVirtual: false }))

const VIEWS = { plain: 'SELECT b.ref, b.amount FROM public.b' }

function describeChain({ table, keys, next }) {
  const own = keys.map(({ value, position }) => `${value.sql} is key ${position}`)
  const link =
    next &&
    `${next.on.map(([one, other]) => `${one.sql} = ${other.sql}`).join(' and ')} of (${describeChain(next.chain)})`
  return `${table.key}: ${[...own, ...(link ? [link] : [])].join(', ')}`
}

/** The key is the query's first columns, one for each type. */
function ties(sql, ...keyTypes) {
  const key = (keyTypes.length > 0 ? keyTypes : [INT]).map((of, column) => ({ column, type: of }))
  const found = tiesOf(sql, key, {
    spansRows: new Set(['sum', 'max', 'count', 'rank', 'unnest']),
    describe: (_, expression) => type(/(numeric|text)"?$/.exec(expression)?.[1] ?? 'integer'),
    relation(name) {
      const bare = /"(\w+)"$/.exec(name)[1]
      return VIEWS[bare] ? { definition: VIEWS[bare] } : { key: bare, columns: COLUMNS }
    },
  })
  return [
    ...found.chains.map(describeChain),
    ...[...found.untied].map((table) => `${table} is untied`),
  ].sort()
}

const [A, B] = ['a: id is key 0', 'b: ref is key 0']
const [NO_A, NO_B] = ['a is untied', 'b is untied']
const JOINED = 'public.a JOIN public.b ON ((b.ref = a.id))'
const FROM_B = (select, rest = '') =>
  `SELECT a.id FROM (public.a JOIN (SELECT ${select} FROM public.b ${rest}) s ON ((s.ref = a.id)))`

const CASES = {
  'an inner join': [`SELECT a.id FROM (${JOINED})`, A, B],
  'a join in WHERE': ['SELECT b.ref FROM public.a, public.b WHERE ((a.id = b.ref) AND (a.ref > 1))', A, B],
  'a join by USING': ['SELECT a.id FROM (public.a JOIN public.b USING (id))', A, 'b: id is key 0'],
  'a join with an alias and column names': [
    'SELECT j.x FROM (public.a a(x) JOIN public.b b(y, z) ON ((b.z = a.x))) j',
    A,
    B,
  ],
  'a join with column names over a function': [
    'SELECT j.x FROM (generate_series(1, 2) g(g) CROSS JOIN public.a) j(n, x, y)',
    NO_A,
  ],
  'a join with column names over VALUES': [
    'SELECT j.x FROM ((VALUES (1, 2)) v CROSS JOIN public.a) j(m, n, x)',
    A,
  ],
  'a series that gives the keys': [
    'SELECT g.g FROM (generate_series(1, 6) g(g) LEFT JOIN public.b ON ((b.ref = g.g)))',
    B,
  ],
  'a series of another type': [
    'SELECT g.g FROM (generate_series(1, 6) g(g) LEFT JOIN public.b ON ((b.amount = g.g)))',
    NO_B,
  ],
  'USING with two types of integer': [
    'SELECT id FROM (public.a LEFT JOIN public.b b(x, y, id) USING (id))',
    A,
    'b: big is key 0',
  ],
  'IN with an expression': [
    'SELECT a.id FROM public.a WHERE ((a.ref + 1) IN (SELECT b.ref FROM public.b))',
    A,
    `b: ref = (ref + 1) of (${A})`,
  ],
  'a CTE that joins a recursion': [
    'WITH RECURSIVE w AS (SELECT 1 AS n UNION SELECT w.n FROM w), s AS (SELECT a.id FROM public.a, w) SELECT s.id FROM s',
    A,
  ],
  'two joins': [
    `SELECT a.id FROM ((${JOINED}) JOIN public.c ON ((c.ref = b.id)))`,
    A,
    B,
    `c: ref = id of (${B})`,
  ],
  'a join on two columns': [
    'SELECT a.id FROM (public.a JOIN public.b ON (((b.id = a.ref) AND (b.big = a.big))))',
    A,
    `b: id = ref and big = big of (${A})`,
  ],
  'the nullable side of a left join': [
    'SELECT a.id FROM (public.a LEFT JOIN public.b ON ((b.ref = a.id)))',
    A,
    B,
  ],
  'a key from the nullable side': [
    'SELECT b.ref FROM (public.a LEFT JOIN public.b ON ((b.ref = a.id)))',
    NO_A,
    NO_B,
  ],
  'a full join': ['SELECT a.id FROM (public.a FULL JOIN public.b ON ((b.ref = a.id)))', NO_A, NO_B],
  'the kept side of a left join': [
    'SELECT a.id FROM (public.a LEFT JOIN (public.b LEFT JOIN public.c ON ((c.ref = b.id))) ON ((COALESCE(c.id, 0) = a.id)))',
    A,
    NO_B,
    'c is untied',
  ],
  'a left join that a later join makes inner': [
    'SELECT a.id FROM (public.a JOIN (public.b LEFT JOIN public.c ON ((c.ref = b.id))) ON ((c.id = a.id)))',
    A,
    'b: id = ref of (c: id is key 0)',
    'c: id is key 0',
  ],
  'a left join that WHERE makes inner': [
    'SELECT b.ref FROM (public.a LEFT JOIN public.b ON ((b.ref = a.id))) WHERE (b.big > 0)',
    A,
    B,
  ],
  'a left join whose made-up rows pass WHERE': [
    'SELECT b.ref FROM (public.a LEFT JOIN public.b ON ((b.ref = a.id))) WHERE ((b.big > 0) OR (a.id = 1))',
    NO_A,
    NO_B,
  ],
  'a link that holds the clock': [
    'SELECT a.id FROM (public.a JOIN public.b ON ((((b.ref + (EXTRACT(day FROM CURRENT_DATE))::integer)) = a.id)))',
    A,
    NO_B,
  ],
  OR: ['SELECT a.id FROM (public.a JOIN public.b ON (((b.ref = a.id) OR (b.id = a.id))))', A, NO_B],
  'another operator named =': [
    'SELECT a.id FROM (public.a JOIN public.b ON ((b.ref OPERATOR(public.=) a.id)))',
    A,
    NO_B,
  ],
  'casts that change no value': [
    'SELECT a.id FROM (public.a JOIN public.b ON (((b.code)::text = a.label)))',
    A,
    `b: code = label of (${A})`,
  ],
  'a cast that changes the equality': [
    'SELECT a.id FROM (public.a JOIN public.b ON (((b.ref)::numeric = a.amount)))',
    A,
    `b: (ref)::numeric = amount of (${A})`,
  ],
  'two collations': ['SELECT a.id FROM (public.a JOIN public.b ON ((b.loose = a.label)))', A, NO_B],
  'an expression on a side that was made NULL': [
    'SELECT a.id FROM (public.a LEFT JOIN public.b ON (true)) WHERE (COALESCE(b.ref, 0) = a.id)',
    A,
    NO_B,
  ],
  'a correlated subquery with a LIMIT': [
    'SELECT a.id, (SELECT b.id FROM public.b WHERE (b.ref = a.id) LIMIT 1) AS x FROM public.a',
    A,
    B,
  ],
  'NOT EXISTS': [
    'SELECT a.id FROM public.a WHERE (NOT (EXISTS (SELECT FROM public.b WHERE (b.ref = a.id))))',
    A,
    B,
  ],
  'IN as a condition': ['SELECT a.id FROM public.a WHERE (a.id IN (SELECT b.ref FROM public.b))', A, B],
  'NOT IN': ['SELECT a.id FROM public.a WHERE (NOT (a.id IN (SELECT b.ref FROM public.b)))', A, NO_B],
  'IN as a value': ['SELECT a.id, (a.id IN (SELECT b.ref FROM public.b)) AS x FROM public.a', A, NO_B],
  'a subquery of the whole': [
    'SELECT a.id, (SELECT sum(x.big) FROM public.a x) AS total FROM public.a',
    A,
    NO_A,
  ],
  'a grouping column': [FROM_B('b.ref', 'GROUP BY b.ref'), A, B],
  'an aggregate': [FROM_B('max(b.ref) AS ref', 'GROUP BY b.id'), A, NO_B],
  'grouping sets': [FROM_B('b.ref', 'GROUP BY ROLLUP(b.ref)'), A, NO_B],
  'a partition column': [FROM_B('b.ref, rank() OVER w AS r', 'WINDOW w AS (PARTITION BY b.ref)'), A, B],
  'another partition column': [FROM_B('b.ref, rank() OVER (PARTITION BY b.id) AS r'), A, NO_B],
  'a window in ORDER BY': [FROM_B('b.ref', 'ORDER BY (rank() OVER ())'), A, NO_B],
  'DISTINCT ON the column': [FROM_B('DISTINCT ON (b.ref) b.ref'), A, B],
  'DISTINCT ON another': [FROM_B('DISTINCT ON (b.id) b.ref'), A, NO_B],
  'a LIMIT': [FROM_B('b.ref', 'LIMIT 5'), A, NO_B],
  'a function that gives sets': [FROM_B('unnest(ARRAY[b.ref, b.id]) AS ref'), A, NO_B],
  'the branches of a UNION': ['SELECT a.id FROM public.a UNION SELECT b.ref FROM public.b', A, B],
  'a branch of another type': ['SELECT a.id FROM public.a UNION SELECT b.amount FROM public.b', NO_A, NO_B],
  'a CTE that is used twice': [
    'WITH w AS (SELECT b.id, b.ref FROM public.b) SELECT x.ref FROM (w x JOIN w y ON ((y.ref = x.id)))',
    `b: ref = id of (${B})`,
    B,
  ],
  'a recursion': [
    'WITH RECURSIVE w AS (SELECT a.id FROM public.a UNION SELECT b.ref FROM (w JOIN public.b ON ((b.id = w.id)))) SELECT w.id FROM w',
    NO_A,
    NO_B,
  ],
  'an expression through a view': [
    'SELECT (plain.ref / 7) AS week FROM public.plain GROUP BY (plain.ref / 7)',
    'b: ((ref) / 7) is key 0',
  ],
  'an expression of values that a grouping takes for equal': [
    'SELECT scale(s.amount) AS places FROM (SELECT b.amount FROM public.b GROUP BY b.amount) s',
    NO_B,
  ],
  'equalities in a circle': [
    `SELECT a.id FROM (${JOINED}) WHERE ((b.ref = b.id) AND (b.id = b.ref) AND (a.id = a.id))`,
    A,
    B,
  ],
}

describe('the chains of a query', () => {
  before(loadParser)

  for (const [title, [sql, ...expected]] of Object.entries(CASES))
    it(`are right for ${title}`, () => expect(ties(sql)).to.deep.equal(expected.sort()))

  it('give as much of a key from two tables as they can', () => {
    expect(ties(`SELECT a.id, b.label FROM (${JOINED})`, INT, type('text'))).to.deep.equal([
      `${A}, id = ref of (b: label is key 1, ref is key 0)`,
      'b: label is key 1, ref is key 0',
    ])
  })
})
