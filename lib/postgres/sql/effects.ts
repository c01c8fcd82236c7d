import type {
  AlterTableCmd,
  AlterTableStmt,
  ColumnDef,
  DropStmt,
  FuncCall,
  Node,
  PartitionCmd,
  RangeVar,
  RenameStmt,
} from 'libpg-query'
import type { Reference } from './name'
import { nameParts, parse, sliceBytes, tokens } from './parser'
import { nodesOfType } from './tree'

export interface ColumnChange {
  readonly table: Reference
  readonly column: string
  readonly change: 'add' | 'drop' | 'retype'
  readonly cascades: boolean
}

export interface Rename {
  readonly from: Reference
  readonly to: string
}

/** What one statement can mean for views. */
export interface Effects {
  /**
   * `setting` and `lock` take no snapshot. `schema` changes nothing but definitions. `code` is a `DO` block, a
   * `CALL`, or what could not be parsed. `command` is any other statement but a query or a write.
   */
  readonly kind: 'control' | 'setting' | 'lock' | 'query' | 'write' | 'schema' | 'command' | 'code'
  readonly control?: 'begin' | 'commit' | 'rollback' | 'rollbackTo'
  /** `COMMIT AND CHAIN` and its like: a new transaction follows at once. */
  readonly chains?: boolean
  /** It makes something new, and locks nothing that was there. */
  readonly onlyAdds?: boolean
  /** Tables that it closes to readers, or indexes of such tables. */
  readonly locks?: readonly Reference[]
  /** It adds a partition to the table in `locks`, and so leaves the other partitions open. */
  readonly addsPartition?: boolean
  /** The tables that get an index, a foreign key or a partition, through which a later statement can close them. */
  readonly links?: readonly Reference[]
  /** It gives an existing table a parent, whose changes then reach that table's views. */
  readonly adopts?: boolean
  /** It makes the server run code when something is used: a function, a trigger, a default and so on. */
  readonly tiesCode?: boolean
  readonly columns?: readonly ColumnChange[]
  /** Functions that it may run for each row of a table, and the types of new columns, which may have defaults. */
  readonly calls?: readonly string[]
  /** It is a `TRUNCATE … CASCADE`, which also closes the tables that refer to those in `locks`. */
  readonly emptiesKeys?: boolean
  readonly droppedConstraints?: readonly string[]
  readonly droppedViews?: readonly Reference[]
  readonly droppedTables?: readonly Reference[]
  /** The relation that it makes, or the new name that it gives one. */
  readonly creates?: Reference
  /** What it makes may take over the columns of a view, as `SELECT *` and `LIKE` do. */
  readonly takesColumns?: boolean
  /** It makes deferred triggers fire. */
  readonly firesTriggers?: boolean
  /** The relations that it alters, drops, indexes, comments on or refreshes, for which it matters what kind they are. */
  readonly targets?: readonly Reference[]
  /** The materialized view whose rows it replaces without reading them. */
  readonly refreshes?: Reference
  /** It drops an object that any view might use. */
  readonly drops?: boolean
  /** It may drop views without an error. */
  readonly cascades?: boolean
  /** It may change which views exist, or what a name means. */
  readonly reshapes?: boolean
  /** It changes who may use all relations of a schema or a role. */
  readonly grantsInBulk?: boolean
  /** The table, view or type that it renames. */
  readonly rename?: Rename
  /** The new name that it gives a column. */
  readonly renamesColumnTo?: string
}

type Details = Omit<Effects, 'kind'>

const CONTROL: Record<string, Effects['control']> = {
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

const SCHEMA =
  /^(Create|Alter|Drop|Rename|Comment|SecLabel|Grant|Reassign|Index|View|Define|Rule|CompositeType)/
const SETTING = /^(Variable|Listen|Unlisten|Notify|CheckPoint)/
const ADDITION = /^(Create(Function|Enum|Seq|Domain|Range|Role|)|CompositeType)Stmt/
const RESHAPE = /^(Create(Extension|Schema)|Rule|AlterObjectSchema)Stmt/
const CODE = /^(CreateFunction|CreateTrig|(Create|Alter)Policy)Stmt/
const CLOSING = /^((Create|Alter)Policy|Rule|AlterObjectSchema|Cluster|Reindex)Stmt/

const ACCESS_EXCLUSIVE = 8

function relation({ schemaname, relname }: RangeVar = {}): Reference {
  return { schema: schemaname, name: relname! }
}

/** The relations that a statement names, other than the one that it creates or alters. */
function relationsIn(node: Node): Reference[] {
  const partitions = nodesOfType<PartitionCmd>(node, 'PartitionCmd').map(({ name }) => name)
  return [...['RangeVar', 'pktable'].flatMap((key) => nodesOfType<RangeVar>(node, key)), ...partitions].map(
    relation,
  )
}

function lasting(made?: RangeVar): Reference | undefined {
  return made?.relpersistence === 't' ? undefined : relation(made)
}

function dotted(parts: readonly string[]): Reference {
  return { schema: parts.at(-2), name: parts.at(-1)! }
}

function closesTable({ subtype, def }: AlterTableCmd): boolean {
  if (def && 'Constraint' in def && def.Constraint.contype === 'CONSTR_FOREIGN') return false
  if (def && 'PartitionCmd' in def && def.PartitionCmd.concurrent) return false
  return !OPEN_TO_READERS.has(subtype!)
}

export function callsIn(tree: unknown): string[] {
  return nodesOfType<FuncCall>(tree, 'FuncCall').map(({ funcname }) => nameParts(funcname).at(-1)!)
}

function alterTable(statement: AlterTableStmt): Details {
  const table = relation(statement.relation)
  const commands = nodesOfType<AlterTableCmd>(statement.cmds, 'AlterTableCmd')
  const cascades = commands.some(({ behavior }) => behavior === 'DROP_CASCADE')
  if (statement.objtype === 'OBJECT_TYPE') return { drops: true, cascades }
  return {
    cascades,
    adopts: commands.some(({ subtype }) => subtype === 'AT_AttachPartition' || subtype === 'AT_AddInherit'),
    calls: [
      ...callsIn(commands.filter(({ subtype }) => subtype !== 'AT_ColumnDefault')),
      ...nodesOfType<ColumnDef>(commands, 'ColumnDef').flatMap(({ typeName }) =>
        nameParts(typeName?.names).slice(-1),
      ),
    ],
    locks: [
      ...(statement.objtype !== 'OBJECT_INDEX' && commands.some(closesTable) ? [table] : []),
      ...nodesOfType<PartitionCmd>(commands, 'PartitionCmd').flatMap(({ name, concurrent }) =>
        concurrent ? [] : relation(name),
      ),
    ],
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

function drop({ removeType, objects = [], behavior, concurrent }: DropStmt): Details {
  const names = objects.map((object) => nameParts('List' in object ? object.List.items : []))
  const cascades = behavior === 'DROP_CASCADE'
  switch (removeType) {
    case 'OBJECT_INDEX':
      return { cascades, locks: concurrent ? [] : names.map(dotted) }
    case 'OBJECT_TRIGGER':
    case 'OBJECT_POLICY':
    case 'OBJECT_RULE':
      return { locks: names.map((parts) => dotted(parts.slice(0, -1))) }
    case 'OBJECT_TABLE':
      return { cascades, locks: names.map(dotted), droppedTables: names.map(dotted) }
    case 'OBJECT_VIEW':
    case 'OBJECT_MATVIEW':
      return { cascades: true, reshapes: true, droppedViews: names.map(dotted), targets: names.map(dotted) }
    default:
      return { cascades, drops: true }
  }
}

function rename({ renameType, relation: table, object, newname }: RenameStmt): Details {
  const isType = renameType === 'OBJECT_TYPE'
  const isRelation = ['OBJECT_TABLE', 'OBJECT_VIEW', 'OBJECT_MATVIEW'].includes(renameType!)
  const from = isType && object && 'List' in object ? dotted(nameParts(object.List.items)) : relation(table)
  return {
    reshapes: true,
    locks: table && renameType !== 'OBJECT_INDEX' ? [relation(table)] : [],
    rename: isType || isRelation ? { from, to: newname! } : undefined,
    renamesColumnTo: renameType === 'OBJECT_COLUMN' ? newname : undefined,
    creates: isRelation ? { ...from, name: newname! } : undefined,
  }
}

function ofSchema(node: Node, type: string): Details {
  if ('AlterTableStmt' in node) return alterTable(node.AlterTableStmt)
  if ('DropStmt' in node) return drop(node.DropStmt)
  if ('RenameStmt' in node) return rename(node.RenameStmt)
  if ('ViewStmt' in node) return { reshapes: true, takesColumns: true, creates: lasting(node.ViewStmt.view) }
  if ('IndexStmt' in node) return { links: [relation(node.IndexStmt.relation)] }
  if ('GrantStmt' in node) return { grantsInBulk: node.GrantStmt.targtype === 'ACL_TARGET_ALL_IN_SCHEMA' }
  if ('ReassignOwnedStmt' in node) return { grantsInBulk: true }
  if ('DropOwnedStmt' in node) return { grantsInBulk: true, drops: true, cascades: true, reshapes: true }
  if ('CommentStmt' in node && node.CommentStmt.objtype!.endsWith('VIEW'))
    return { targets: [dotted(nameParts(nodesOfType<Node[]>(node, 'items')[0]))] }
  const { relation: made, partbound } = 'CreateStmt' in node ? node.CreateStmt : {}
  return {
    reshapes: RESHAPE.test(type),
    creates: made && lasting(made),
    takesColumns: ['TableLikeClause', 'sql_body'].some((part) => nodesOfType(node, part).length > 0),
    onlyAdds: ADDITION.test(type) && relationsIn(node).length === 0,
    ...(partbound && { addsPartition: true, locks: relationsIn(node).slice(0, 1) }),
  }
}

export function effectsOf(node: Node): Effects {
  const [type, fields] = Object.entries(node)[0] as [string, { relation?: RangeVar; table?: RangeVar }]
  const subject = [fields.relation ?? fields.table].flatMap((one) => (one ? relation(one) : []))
  const locks = CLOSING.test(type) ? subject : []
  if ('TransactionStmt' in node)
    return {
      kind: 'control',
      control: CONTROL[node.TransactionStmt.kind!],
      chains: node.TransactionStmt.chain,
    }
  if ('LockStmt' in node) {
    const closes = node.LockStmt.mode === ACCESS_EXCLUSIVE && !node.LockStmt.nowait
    return { kind: 'lock', locks: closes ? relationsIn(node) : [] }
  }
  if ('TruncateStmt' in node)
    return {
      kind: 'command',
      locks: relationsIn(node),
      emptiesKeys: node.TruncateStmt.behavior === 'DROP_CASCADE',
    }
  if ('CreateTableAsStmt' in node) {
    const { into = {}, objtype } = node.CreateTableAsStmt
    const [kind, reshapes] = [into.skipData ? 'schema' : 'command', objtype === 'OBJECT_MATVIEW'] as const
    return { kind, reshapes, takesColumns: true, creates: lasting(into.rel) }
  }
  if ('RefreshMatViewStmt' in node)
    return {
      kind: 'command',
      targets: subject,
      refreshes: node.RefreshMatViewStmt.concurrent ? undefined : subject[0],
    }
  if ('ConstraintsSetStmt' in node)
    return { kind: 'setting', firesTriggers: !node.ConstraintsSetStmt.deferred }
  // An extension's update script may drop and retype as any migration does.
  if ('AlterExtensionStmt' in node) return { kind: 'command', drops: true, cascades: true, reshapes: true }
  if (!SCHEMA.test(type)) return { kind: SETTING.test(type) ? 'setting' : 'command', locks }

  const others = /^(Create|AlterTable)Stmt/.test(type) ? relationsIn(node) : []
  return {
    kind: 'schema',
    locks,
    targets: /^(Alter|Rename|Index)/.test(type) ? subject : [],
    links: others.length > 0 ? [...subject, ...others] : [],
    tiesCode: CODE.test(type) || others.length + callsIn(node).length > 0,
    ...ofSchema(node, type),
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
