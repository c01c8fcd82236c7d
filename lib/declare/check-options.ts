import { didYouMean } from '../errors/did-you-mean'
import type { Fault } from '../errors/error'
import { BOOLEAN, optionFaults, type Rule } from '../errors/option-rules'
import { millisecondsOf } from './duration'
import { type IndexOptions, type PgViewOptions, PRIVILEGES } from './options'

const isText = (value: unknown): boolean =>
  typeof value === 'string' && value.trim() !== '' && !value.includes('\0')

const TEXT: Rule = { expected: 'a string that is not empty', accepts: isText }
const NAMES: Rule = {
  expected: "names, such as 'id, code' or ['id', 'code']",
  accepts: (value) => isText(value) || (Array.isArray(value) && value.length > 0 && value.every(isText)),
}
const QUERY: Rule = {
  expected:
    "a string, or a function of the data source. Read a file with an encoding, as in readFileSync(path, 'utf8')",
  accepts: (value) => typeof value === 'string' || typeof value === 'function',
}
const LIST: Rule = {
  expected: 'a list, or a function that returns one',
  accepts: (value) => Array.isArray(value) || typeof value === 'function',
}

const VIEW_RULES: Record<keyof PgViewOptions, Rule> = {
  name: {
    expected: "'name' or 'schema.name'",
    accepts: (value) =>
      typeof value === 'string' && value.split('.').length < 3 && value.split('.').every(isText),
  },
  schema: TEXT,
  database: TEXT,
  sql: QUERY,
  expression: QUERY,
  synchronize: BOOLEAN,
  materialized: BOOLEAN,
  projection: LIST,
  dependencies: LIST,
  dependsOn: LIST,
  readOnly: BOOLEAN,
  comment: {
    expected: 'a string without the character U+0000',
    accepts: (value) => typeof value === 'string' && !value.includes('\0'),
  },
  grants: {
    expected: "an object such as { reporting: ['SELECT'] }",
    accepts: (value) =>
      typeof value === 'object' &&
      value !== null &&
      !(Symbol.iterator in value) &&
      Object.entries(value).every(([role, privileges]) => isText(role) && Array.isArray(privileges)),
  },
  securityInvoker: BOOLEAN,
  securityBarrier: BOOLEAN,
  checkOption: {
    expected: "'local', 'cascaded' or false",
    accepts: (value) => BOOLEAN.accepts(value) || ['local', 'cascaded'].includes(String(value).toLowerCase()),
  },
  concurrentIndex: NAMES,
  indexes: {
    expected: "a list of objects such as { on: 'lower(name)' }",
    accepts: (value) =>
      Array.isArray(value) && value.every((index?: IndexOptions) => index?.on !== undefined),
  },
  withData: BOOLEAN,
  tablespace: TEXT,
  refreshOn: LIST,
  maxLag: {
    expected: "a second or more, in milliseconds or as a duration such as '30s', '5m', '2h' or '1d'",
    accepts: (value) => (millisecondsOf(value) ?? 0) >= 1000,
  },
  refreshMode: {
    expected: "'concurrently' or 'swap'",
    accepts: (value) => value === 'concurrently' || value === 'swap',
  },
  incremental: {
    expected: "true, or an object such as { key: ['id'] }",
    accepts: (value) =>
      BOOLEAN.accepts(value) || (typeof value === 'object' && value !== null && !Array.isArray(value)),
  },
}

const INDEX_RULES: Record<keyof IndexOptions, Rule> = {
  name: TEXT,
  on: TEXT,
  unique: BOOLEAN,
  using: TEXT,
  where: TEXT,
  include: NAMES,
  tablespace: TEXT,
}

const MATERIALIZED_ONLY = [
  'concurrentIndex',
  'indexes',
  'withData',
  'tablespace',
  'refreshOn',
  'maxLag',
  'refreshMode',
  'incremental',
] as const
const PLAIN_ONLY = ['securityInvoker', 'securityBarrier', 'checkOption'] as const
/** The options that need a view which a sync creates, each with what to do for any other. */
const MANAGED_ONLY = [
  ['grants', 'Give the view its sql, or grant in the migration that creates it.'],
  ['comment', 'Give the view its sql, or write COMMENT ON in the migration that creates it.'],
  ['incremental', 'Give the view its sql. To refresh one that another class declares, leave the option out.'],
] as const
const SYNONYMS = [
  ['sql', 'expression'],
  ['dependencies', 'dependsOn'],
] as const

function conflicts(options: PgViewOptions): Fault[] {
  const has = (option: keyof PgViewOptions): boolean => options[option] !== undefined
  const faults: Fault[] = SYNONYMS.filter((pair) => pair.every(has)).map(([one, other]) => ({
    problem: `${one} and ${other} are two names for one option.`,
    nextStep: 'Keep one of them.',
  }))
  // `false` is allowed: it is how a view that turns materialized gives up the option.
  const misplaced = options.materialized
    ? PLAIN_ONLY.filter((option) => options[option])
    : MATERIALIZED_ONLY.filter(has)
  for (const option of misplaced) {
    const [kind, decorator] = options.materialized
      ? ['plain', 'PgView']
      : ['materialized', 'PgMaterializedView']
    faults.push({ problem: `${option} is for ${kind} views.`, nextStep: `Remove it, or use @${decorator}.` })
  }
  if (options.materialized && options.readOnly === false) {
    faults.push({ problem: 'A materialized view is always read-only.', nextStep: 'Remove readOnly: false.' })
  }
  if (options.name?.includes('.') && has('schema') && options.name.split('.')[0] !== options.schema) {
    faults.push({ problem: 'name and schema give different schemas.', nextStep: 'Keep one of them.' })
  }
  const isManaged = options.synchronize !== false && (has('sql') || has('expression'))
  for (const [option, nextStep] of isManaged ? [] : MANAGED_ONLY) {
    if (has(option) && options[option] !== false)
      faults.push({ problem: `${option} is for views that a sync creates.`, nextStep })
  }
  return faults
}

function grantOptionFaults({ grants = {} }: PgViewOptions): Fault[] {
  if ('public' in grants && 'PUBLIC' in grants)
    return [{ problem: 'grants lists PUBLIC twice.', nextStep: 'Keep one of them.' }]
  const known: string[] = [...PRIVILEGES, 'ALL']
  return Object.entries(grants).flatMap(([role, privileges]) =>
    privileges
      .filter((privilege) => !known.includes(String(privilege).toUpperCase()))
      .map((privilege) => ({
        problem: `grants gives "${String(privilege)}" to ${role}, and there is no such privilege.`,
        nextStep: didYouMean(String(privilege), known, `The privileges are ${known.join(', ')}.`),
      })),
  )
}

export function viewOptionFaults(options: PgViewOptions): Fault[] {
  const faults = optionFaults(options, VIEW_RULES)
  if (faults.length > 0) return faults
  return [
    ...conflicts(options),
    ...grantOptionFaults(options),
    ...(typeof options.incremental === 'object' ? optionFaults(options.incremental, { key: NAMES }) : []),
    ...(options.indexes ?? []).flatMap((index) => optionFaults(index, INDEX_RULES)),
  ]
}
