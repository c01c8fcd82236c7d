import type {
  AlterTableCmd,
  AlterTableStmt,
  DropStmt,
  FuncCall,
  Node,
  RangeVar,
  RenameStmt,
} from 'libpg-query'
import type { Reference } from './name'
import { nameParts, nodesOfType, parse, sliceBytes, SqlTextError, tokens } from './parser'

export interface ColumnChange {
  readonly table: Reference
  readonly column: string
  readonly change: 'add' | 'drop' | 'retype'
  readonly cascades: boolean
}

export interface Rename {
  readonly from: Reference
  readonly to: string
  readonly isType: boolean
}

/** What one statement of a migration can mean for views. */
export interface Statement {
  readonly sql: string
  readonly control?: 'begin' | 'commit' | 'rollback' | 'rollbackTo' | 'savepoint'
  /** `COMMIT AND CHAIN` and its like: a new transaction follows at once. */
  readonly chains?: boolean
  /** Tables that it closes to readers, or indexes of such tables. */
  readonly locks?: readonly Reference[]
  readonly columns?: readonly ColumnChange[]
  readonly droppedConstraints?: readonly string[]
  readonly droppedViews?: readonly Reference[]
  readonly droppedTables?: readonly Reference[]
  /** It drops an object that any view might use. */
  readonly drops?: boolean
  /** It may drop views without an error. */
  readonly cascades?: boolean
  /** It runs code that may do anything. */
  readonly opaque?: boolean
  /** It changes which views exist, or the names of what they read. */
  readonly reshapes?: boolean
  /** Relations that it names and may pass over, with no error, if they are missing. */
  readonly targets?: readonly Reference[]
  /** It acts on all relations of a schema or a role. */
  readonly sweeps?: boolean
  readonly sets?: boolean
  readonly renames?: boolean
  readonly rename?: Rename
}

type Effects = Omit<Statement, 'sql'>

const CONTROL: Record<string, Statement['control']> = {
  TRANS_STMT_BEGIN: 'begin',
  TRANS_STMT_START: 'begin',
  TRANS_STMT_COMMIT: 'commit',
  TRANS_STMT_PREPARE: 'commit',
  TRANS_STMT_ROLLBACK: 'rollback',
  TRANS_STMT_ROLLBACK_TO: 'rollbackTo',
}

const COLUMN_CHANGES: Record<string, ColumnChange['change']> = {
  AT_AddColumn: 'add',
  AT_DropColumn: 'drop',
  AT_AlterColumnType: 'retype',
}

/** The forms of ALTER TABLE that let readers go on. Adding a foreign key is one more. */
const OPEN_TO_READERS = new Set(
  `SetStatistics SetOptions ResetOptions ValidateConstraint ClusterOn DropCluster SetRelOptions ResetRelOptions
   AttachPartition DetachPartitionFinalize EnableTrig EnableAlwaysTrig EnableReplicaTrig DisableTrig
   EnableTrigAll DisableTrigAll EnableTrigUser DisableTrigUser`
    .split(/\s+/)
    .map((form) => `AT_${form}`),
)

/** TypeORM calls some of these before every change to a table. */
const HARMLESS_CALLS = ['current_database', 'current_schema', 'version', 'set_config', 'setval', 'nextval']

const ACCESS_EXCLUSIVE = 8

function relation({ schemaname, relname }: RangeVar = {}): Reference {
  return { schema: schemaname, name: relname! }
}

function dotted(parts: readonly string[]): Reference {
  return { schema: parts.at(-2), name: parts.at(-1)! }
}

function closesTable({ subtype, def }: AlterTableCmd): boolean {
  if (def && 'Constraint' in def && def.Constraint.contype === 'CONSTR_FOREIGN') return false
  if (def && 'PartitionCmd' in def && def.PartitionCmd.concurrent) return false
  return !OPEN_TO_READERS.has(subtype!)
}

function alterTable(statement: AlterTableStmt): Effects {
  const table = relation(statement.relation)
  const commands = nodesOfType<AlterTableCmd>(statement.cmds, 'AlterTableCmd')
  const cascades = commands.some(({ behavior }) => behavior === 'DROP_CASCADE')
  if (statement.objtype === 'OBJECT_TYPE') return { drops: true, cascades }
  return {
    cascades,
    targets: [table],
    locks: statement.objtype !== 'OBJECT_INDEX' && commands.some(closesTable) ? [table] : [],
    droppedConstraints: commands.flatMap(({ subtype, name }) =>
      subtype === 'AT_DropConstraint' ? name! : [],
    ),
    columns: commands.flatMap(({ subtype, name, def, behavior }) => {
      const change = COLUMN_CHANGES[subtype!]
      const column = def && 'ColumnDef' in def ? (def.ColumnDef.colname ?? name) : name
      return change ? [{ table, column: column!, change, cascades: behavior === 'DROP_CASCADE' }] : []
    }),
  }
}

function drop({ removeType, objects = [], behavior, concurrent }: DropStmt): Effects {
  const names = objects.map((object) => nameParts('List' in object ? object.List.items : []))
  const cascades = behavior === 'DROP_CASCADE'
  switch (removeType) {
    case 'OBJECT_INDEX':
      return { cascades, targets: names.map(dotted), locks: concurrent ? [] : names.map(dotted) }
    case 'OBJECT_TRIGGER':
    case 'OBJECT_POLICY':
    case 'OBJECT_RULE': {
      const hosts = names.map((parts) => dotted(parts.slice(0, -1)))
      return { cascades, targets: hosts, locks: hosts }
    }
    case 'OBJECT_TABLE':
      return { cascades, locks: names.map(dotted), droppedTables: names.map(dotted) }
    case 'OBJECT_VIEW':
    case 'OBJECT_MATVIEW':
      return { cascades: true, droppedViews: names.map(dotted) }
    default:
      return { cascades, drops: true }
  }
}

function rename({ renameType, relation: table, object, newname }: RenameStmt): Effects {
  const isType = renameType === 'OBJECT_TYPE'
  const from = isType && object && 'List' in object ? dotted(nameParts(object.List.items)) : relation(table)
  return {
    renames: true,
    reshapes: true,
    targets: table && [relation(table)],
    locks: table && renameType !== 'OBJECT_INDEX' ? [relation(table)] : [],
    rename: isType || renameType === 'OBJECT_TABLE' ? { from, to: newname!, isType } : undefined,
  }
}

function mayRunDdl({ funcname }: FuncCall): boolean {
  const [first = ''] = nameParts(funcname)
  return !first.startsWith('pg_') && !HARMLESS_CALLS.includes(first)
}

function effectsOf(node: Node): Effects {
  const relations = (): Reference[] => nodesOfType<RangeVar>(node, 'RangeVar').map(relation)
  if ('TransactionStmt' in node) {
    return { control: CONTROL[node.TransactionStmt.kind!] ?? 'savepoint', chains: node.TransactionStmt.chain }
  }
  if ('AlterTableStmt' in node) return alterTable(node.AlterTableStmt)
  if ('DropStmt' in node) return drop(node.DropStmt)
  if ('RenameStmt' in node) return rename(node.RenameStmt)
  if ('AlterObjectSchemaStmt' in node) {
    const moved = node.AlterObjectSchemaStmt.relation
    return { renames: true, reshapes: true, targets: moved && [relation(moved)] }
  }
  if ('GrantStmt' in node) return { sweeps: node.GrantStmt.targtype === 'ACL_TARGET_ALL_IN_SCHEMA' }
  if ('ReassignOwnedStmt' in node) return { sweeps: true }
  if ('VariableSetStmt' in node) return { sets: true }
  if ('AlterEnumStmt' in node) return { renames: node.AlterEnumStmt.oldVal !== undefined }
  if ('TruncateStmt' in node) return { locks: relations() }
  if ('LockStmt' in node) {
    return { locks: node.LockStmt.mode === ACCESS_EXCLUSIVE && !node.LockStmt.nowait ? relations() : [] }
  }
  if ('ViewStmt' in node || 'CreateTableAsStmt' in node || 'RuleStmt' in node) return { reshapes: true }
  const calls =
    'SelectStmt' in node &&
    relations().length === 0 &&
    nodesOfType<FuncCall>(node, 'FuncCall').some(mayRunDdl)
  if (calls || 'DoStmt' in node || 'CallStmt' in node || 'DropOwnedStmt' in node) {
    return { opaque: true, drops: true, cascades: true, reshapes: true }
  }
  return {}
}

/** SQL that does not parse comes back whole, for the server to judge. */
export function statementsIn(sql: string): Statement[] {
  try {
    const bytes = Buffer.from(sql)
    return parse(sql).map(({ stmt, stmt_location: start = 0, stmt_len: length }) => ({
      sql: sliceBytes(bytes, start, length ? start + length : undefined),
      ...effectsOf(stmt!),
    }))
  } catch (error) {
    if (error instanceof SqlTextError) return [{ sql }]
    throw error
  }
}

/** The type that an `ALTER TABLE … ADD` gives a column, as it is written there. */
export function typeOfAddedColumn(sql: string, column: string): string {
  const { typeName, constraints, collClause } = nodesOfType<AlterTableCmd>(parse(sql), 'AlterTableCmd')
    .flatMap(({ def }) => (def && 'ColumnDef' in def ? def.ColumnDef : []))
    .find(({ colname }) => colname === column)!
  const start = typeName!.location!
  const clauses = nodesOfType<number>([constraints, collClause], 'location')
  let depth = 0
  const after = tokens(sql).find((token) => {
    if (token.start < start) return false
    depth += Number(token.text === '(') - Number(token.text === ')')
    return clauses.includes(token.start) || (depth === 0 && token.text === ',')
  })
  return sliceBytes(sql, start, after?.start).trim()
}
