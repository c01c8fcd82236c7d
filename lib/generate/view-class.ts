import type { NamingStrategyInterface } from 'typeorm'
import type { Shape } from '../postgres/catalog/shapes'
import type { LiveView } from '../postgres/catalog/views'
import { identifier, namesOf } from '../postgres/sql/name'
import { parseOptions } from '../sync/plan/view-options'
import type { DescribedColumn, DescribedView } from './catalog'
import type { IndexParts } from './indexes'
import type { Key } from './keys'
import { propertyNames } from './names'
import { docComment, lineComment, listLiteral, objectLiteral, sqlLiteral, stringLiteral } from './source-text'
import { columnTypeOf, type TypeOf } from './types'

/** All that a class is written from. */
export interface ClassPlan {
  readonly className: string
  /** The view's name as the decorator takes it, which is without any `entityPrefix`. */
  readonly name: string
  /** Absent for the data source's default schema. */
  readonly schema?: string
  readonly sql: string
  readonly live: LiveView
  readonly shape: Shape
  readonly described: DescribedView
  /** The indexes that a class can declare. */
  readonly indexes: readonly IndexParts[]
  readonly properties: readonly Property[]
  readonly key?: Key
  /** The columns that are proved never to be NULL. */
  readonly notNull: readonly string[]
  /** What a new database would lack. */
  readonly omissions: readonly string[]
}

const KEYLESS =
  '  // Make a unique column a @PrimaryColumn. Without a key, TypeORM merges rows that are equal.'
const UNPROVED_KEY =
  '  // The key is that of a unique index. Make sure that it never holds NULL, or a time with microseconds.'

interface Property extends DescribedColumn {
  readonly property: string
  /** The TypeScript type of a value that is not NULL. */
  readonly type: string
  /** The naming strategy does not lead from the property to the column. */
  readonly needsName: boolean
}

/** A property for each column that the naming strategy lets a class map. */
export function propertiesOf(
  columns: readonly DescribedColumn[],
  naming: NamingStrategyInterface,
  typeOf: TypeOf,
): Property[] {
  const names = propertyNames(namesOf(columns))
  return columns.flatMap((column, position) => {
    const property = names[position]!
    const needsName = property !== column.name || naming.columnName(property, undefined, []) !== column.name
    return !needsName || naming.columnName(property, column.name, []) === column.name
      ? { ...column, property, needsName, type: typeOf(column) }
      : []
  })
}

function propertyLines(column: Property, { key, notNull }: ClassPlan): string[] {
  const { name, property, type, needsName, comment, builtIn } = column
  const isKey = key?.columns.includes(name)
  const options = objectLiteral({
    name: needsName && stringLiteral(name),
    transformer: type === 'Bits' && 'bitStringTransformer',
  })
  const decorator = isKey ? 'PrimaryColumn' : builtIn === 'date' ? 'Column' : 'ViewColumn'
  const parameters = [decorator !== 'ViewColumn' && `'${String(columnTypeOf(column))}'`, options].filter(
    Boolean,
  )
  const nullable = isKey || notNull.includes(name) || type === 'unknown' ? type : `${type} | null`
  return [
    ...docComment(comment, '  '),
    `  @${decorator}(${parameters.join(', ')})`,
    `  ${property}!: ${nullable}`,
  ]
}

function viewOptionLines({ name, schema, live, shape, described }: ClassPlan): string[] {
  const options = live.materialized ? {} : parseOptions(live.options)
  return Object.entries({
    name: stringLiteral(name),
    schema: schema !== undefined && stringLiteral(schema),
    comment: described.comment && stringLiteral(described.comment),
    securityBarrier: options.security_barrier,
    securityInvoker: options.security_invoker,
    checkOption: options.check_option && stringLiteral(options.check_option),
    tablespace: shape.tablespace && stringLiteral(shape.tablespace),
    withData: !live.populated && 'false',
  }).flatMap(([option, value]) => (value ? `  ${option}: ${value},` : []))
}

/** Sorts the indexes into those that `@Index` can express, and those for the `indexes` option. */
function indexSource({ indexes, properties }: ClassPlan): { decorators: string[]; option: string[] } {
  const propertyOf = new Map(properties.map(({ name, property }) => [name, property]))
  const onProperties = indexes.filter(
    ({ columns, where }) => where === null && columns?.every((column) => propertyOf.has(column)),
  )
  const simple = onProperties.filter(
    ({ using, include, tablespace }) => using === 'btree' && include.length === 0 && !tablespace,
  )
  const entries = indexes
    .filter((index) => !simple.includes(index))
    .map(({ name, on, unique, using, include, where, tablespace }) =>
      objectLiteral({
        name: stringLiteral(name),
        on: stringLiteral(on),
        unique: unique && 'true',
        using: using !== 'btree' && stringLiteral(using),
        include:
          include.length > 0 &&
          listLiteral(include.map((column) => propertyOf.get(column) ?? identifier(column))),
        where: where && stringLiteral(where),
        tablespace: tablespace && stringLiteral(tablespace),
      }),
    )
  return {
    decorators: simple.map(({ name, columns, unique }) => {
      const list = listLiteral(columns!.map((column) => propertyOf.get(column)!))
      return `@Index(${stringLiteral(name)}, ${list}${unique ? ', { unique: true }' : ''})`
    }),
    option: entries.length > 0 ? ['  indexes: [', ...entries.map((entry) => `    ${entry},`), '  ],'] : [],
  }
}

function importLines(decorator: string, properties: readonly Property[], lines: readonly string[]): string[] {
  const bits = properties.some(({ type }) => type === 'Bits') ? ['Bits', 'bitStringTransformer'] : []
  const used = ['Column', 'Index', 'PrimaryColumn', 'ViewColumn'].filter((name) =>
    lines.some((line) => line.trimStart().startsWith(`@${name}(`)),
  )
  return [
    `import { ${[...bits, decorator].join(', ')} } from 'pgviews-typeorm'`,
    ...(used.length > 0 ? [`import { ${used.join(', ')} } from 'typeorm'`] : []),
  ]
}

/** The text of a view's file, and what the class could not declare. */
export function viewClass(plan: ClassPlan): { source: string; remarks: string[] } {
  const { className, sql, live, shape, described, properties, key, omissions } = plan
  const decorator = live.materialized ? 'PgMaterializedView' : 'PgView'
  const indexes = indexSource(plan)
  const handMade = namesOf(shape.indexes).filter((name) => !namesOf(plan.indexes).includes(name))
  const lacks = [
    'A new database will lack what this class does not declare:',
    ...omissions.map((what) => `- ${what}`),
  ]
  const body = properties.flatMap((column) => ['', ...propertyLines(column, plan)]).slice(1)
  const lines = [
    ...docComment(described.comment),
    `@${decorator}({`,
    ...viewOptionLines(plan),
    `  sql: ${sqlLiteral(sql, '    ')},`,
    ...indexes.option,
    '})',
    ...indexes.decorators,
    `export class ${className} {`,
    ...(omissions.length > 0 ? [...lacks.map((line) => `  ${lineComment(line)}`), ''] : []),
    ...(key?.isProved ? [] : [key ? UNPROVED_KEY : KEYLESS]),
    ...body,
    '}',
  ]
  const unmapped = described.columns.filter(({ name }) => !properties.some((column) => column.name === name))
  return {
    source: [...importLines(decorator, properties, lines), '', ...lines, ''].join('\n'),
    remarks: [
      ...handMade.map((name) => `no class can declare the index ${name}, so it stays hand-made`),
      ...unmapped.map(({ name }) => `the naming strategy cannot map the column "${name}"`),
    ],
  }
}
