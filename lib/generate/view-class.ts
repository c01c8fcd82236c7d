import type { NamingStrategyInterface } from 'typeorm'
import type { Index, Shape } from '../postgres/catalog/shapes'
import type { LiveView } from '../postgres/catalog/views'
import { identifier, namesOf } from '../postgres/sql/name'
import { parseOptions } from '../sync/plan/view-options'
import type { DescribedColumn, DescribedView } from './catalog'
import { partsOf } from './indexes'
import { propertyNames } from './names'
import { docComment, listLiteral, objectLiteral, sqlLiteral, stringLiteral } from './source-text'
import { columnTypeOf, typeOf } from './types'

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
}

const KEYLESS =
  '  // Make a unique column a @PrimaryColumn. Without a key, TypeORM merges rows that are equal.'

interface Property extends DescribedColumn {
  readonly property: string
  /** The naming strategy does not lead from the property to the column. */
  readonly needsName: boolean
}

/** A property for each column that the naming strategy lets a class map. */
function propertiesOf(columns: readonly DescribedColumn[], naming: NamingStrategyInterface): Property[] {
  const names = propertyNames(namesOf(columns))
  return columns.flatMap((column, position) => {
    const property = names[position]!
    const needsName = property !== column.name || naming.columnName(property, undefined, []) !== column.name
    return !needsName || naming.columnName(property, column.name, []) === column.name
      ? { ...column, property, needsName }
      : []
  })
}

function propertyLines(column: Property, isKey: boolean): string[] {
  const { name, property, needsName, comment, builtIn } = column
  const type = typeOf(column)
  const options = objectLiteral({
    name: needsName && stringLiteral(name),
    transformer: type === 'Bits' && 'bitStringTransformer',
  })
  const decorator = isKey ? 'PrimaryColumn' : builtIn === 'date' ? 'Column' : 'ViewColumn'
  const parameters = [decorator !== 'ViewColumn' && `'${String(columnTypeOf(column))}'`, options].filter(
    Boolean,
  )
  // PostgreSQL does not know whether a view's column can be NULL.
  const nullable = isKey || type === 'unknown' ? type : `${type} | null`
  return [
    ...docComment(comment, '  '),
    `  @${decorator}(${parameters.join(', ')})`,
    `  ${property}!: ${nullable}`,
  ]
}

function viewOptionLines({ name, schema, live, shape }: ClassPlan): string[] {
  const options = live.materialized ? {} : parseOptions(live.options)
  return Object.entries({
    name: stringLiteral(name),
    schema: schema !== undefined && stringLiteral(schema),
    securityBarrier: options.security_barrier,
    securityInvoker: options.security_invoker,
    checkOption: options.check_option && stringLiteral(options.check_option),
    tablespace: shape.tablespace && stringLiteral(shape.tablespace),
    withData: !live.populated && 'false',
  }).flatMap(([option, value]) => (value ? `  ${option}: ${value},` : []))
}

/** Sorts the indexes into those that `@Index` can express, those for the `indexes` option, and the rest. */
function indexSource(
  indexes: readonly Index[],
  properties: readonly Property[],
): { decorators: string[]; option: string[]; key: readonly string[]; left: string[] } {
  const propertyOf = new Map(properties.map(({ name, property }) => [name, property]))
  const declarable = indexes.flatMap((index) => (index.valid && index.name.trim() && partsOf(index)) || [])
  const onProperties = declarable.filter(
    ({ columns, where }) => where === null && columns?.every((column) => propertyOf.has(column)),
  )
  const simple = onProperties.filter(
    ({ using, include, tablespace }) => using === 'btree' && include.length === 0 && !tablespace,
  )
  const entries = declarable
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
  const keys = onProperties.flatMap(({ unique, columns }) => (unique ? [columns!] : []))
  return {
    decorators: simple.map(({ name, columns, unique }) => {
      const list = listLiteral(columns!.map((column) => propertyOf.get(column)!))
      return `@Index(${stringLiteral(name)}, ${list}${unique ? ', { unique: true }' : ''})`
    }),
    option: entries.length > 0 ? ['  indexes: [', ...entries.map((entry) => `    ${entry},`), '  ],'] : [],
    key: keys.sort((a, b) => a.length - b.length)[0] ?? [],
    left: namesOf(indexes).filter((name) => !declarable.some((index) => index.name === name)),
  }
}

function importLines(decorator: string, properties: readonly Property[], lines: readonly string[]): string[] {
  const bits = properties.some((column) => typeOf(column) === 'Bits') ? ['Bits', 'bitStringTransformer'] : []
  const used = ['Column', 'Index', 'PrimaryColumn', 'ViewColumn'].filter((name) =>
    lines.some((line) => line.trimStart().startsWith(`@${name}(`)),
  )
  return [
    `import { ${[...bits, decorator].join(', ')} } from 'pgviews-typeorm'`,
    ...(used.length > 0 ? [`import { ${used.join(', ')} } from 'typeorm'`] : []),
  ]
}

/** The text of a view's file, and what the class could not declare. */
export function viewClass(
  plan: ClassPlan,
  naming: NamingStrategyInterface,
): { source: string; remarks: string[] } {
  const { className, sql, live, shape, described } = plan
  const decorator = live.materialized ? 'PgMaterializedView' : 'PgView'
  const properties = propertiesOf(described.columns, naming)
  const indexes = indexSource(shape.indexes, properties)
  const body = properties
    .flatMap((column) => ['', ...propertyLines(column, indexes.key.includes(column.name))])
    .slice(1)
  const lines = [
    ...docComment(described.comment),
    `@${decorator}({`,
    ...viewOptionLines(plan),
    `  sql: ${sqlLiteral(sql, '    ')},`,
    ...indexes.option,
    '})',
    ...indexes.decorators,
    `export class ${className} {`,
    ...(indexes.key.length > 0 ? [] : [KEYLESS]),
    ...body,
    '}',
  ]
  const unmapped = described.columns.filter(({ name }) => !properties.some((column) => column.name === name))
  return {
    source: [...importLines(decorator, properties, lines), '', ...lines, ''].join('\n'),
    remarks: [
      ...indexes.left.map((name) => `no class can declare the index ${name}, so it stays hand-made`),
      ...unmapped.map(({ name }) => `the naming strategy cannot map the column "${name}"`),
    ],
  }
}
