import type { Class } from '../declare/options'
import type { GenerateResult } from '../generate/generate'
import { display } from '../postgres/sql/name'
import type { RefreshResult } from '../refresh/results'
import type { ViewResult, ViewStatus } from '../sync/results'

const NOTHING = 'No views.'

/** A class becomes its name, and the lack of one `null`. */
export function toJson(results: readonly object[]): string {
  const replacer = (key: string, value?: Class): unknown => (key === 'view' ? (value?.name ?? null) : value)
  return JSON.stringify(results, replacer, 2)
}

function aligned(rows: readonly (readonly string[])[]): string[] {
  const widths = rows[0]?.map((_, column) => Math.max(...rows.map((row) => row[column]!.length))) ?? []
  return rows.map((row) =>
    row
      .map((cell, column) => cell.padEnd(widths[column]!))
      .join('  ')
      .trimEnd(),
  )
}

const COLOURS: Readonly<Record<string, number>> = { '-': 31, '+': 32, '@': 36 }

/** A control character in a query's string must not reach the terminal. */
function printable(line: string): string {
  return line.replace(
    /(?![\t\r])\p{Cc}/gu,
    (character) => `\\x${character.charCodeAt(0).toString(16).padStart(2, '0')}`,
  )
}

function coloured(line: string): string {
  const colour = process.stdout.isTTY && process.stdout.hasColors() && COLOURS[line[0]!]
  return colour ? `\x1b[${colour}m${line}\x1b[39m` : line
}

export function formatResults(
  results: readonly ViewResult[],
  { withSql = false, withDiff = false } = {},
): string {
  const lines = aligned(results.map((result) => [result.status, display(result), result.reason]))
  const details = ({ diff, sql }: ViewResult): string[] => [
    ...(withDiff && diff ? diff.trimEnd().split('\n').map(printable).map(coloured) : []),
    ...(withSql ? sql.flatMap((statement) => `${statement};`.split('\n').map(printable)) : []),
  ]
  return (
    results
      .flatMap((result, row) => [lines[row], ...details(result).map((line) => `    ${line}`)])
      .join('\n') || NOTHING
  )
}

const COUNTED: Record<ViewResult['status'], string> = {
  CREATED: 'to create',
  UPDATED: 'to update',
  FORCED: 'to drop and recreate',
  FORCE_REQUIRED: 'in need of --force',
  DROPPED: 'to drop',
  ORPHANED: 'orphaned',
  EXISTS: 'up to date',
}

/** Counts the results by status, for a command that only says what would happen. */
export function formatCounts(results: readonly ViewResult[]): string {
  const counts = Object.entries(COUNTED).flatMap(([counted, words]) => {
    const { length } = results.filter(({ status }) => status === counted)
    return length > 0 ? `${length} ${words}` : []
  })
  return `${counts.join(', ') || '0 views'}. Nothing was changed.`
}

export function formatGenerated(results: readonly GenerateResult[]): string {
  const detailsOf = ({ file, reason }: GenerateResult): string => [file, reason].filter(Boolean).join(': ')
  const rows = results.map((result) => [result.status, display(result), detailsOf(result)])
  return aligned(rows).join('\n') || 'There is no view without a class.'
}

export function formatRefreshes(results: readonly RefreshResult[]): string {
  const rows = results.map(({ mode, durationMs, changedKeys, ...view }) => [
    mode,
    display(view),
    `${durationMs} ms`,
    changedKeys === undefined ? '' : `${changedKeys} ${changedKeys === 1 ? 'key' : 'keys'} changed`,
  ])
  return aligned(rows).join('\n') || NOTHING
}

function formatSize(bytes: number): string {
  const power = Math.min(4, Math.floor(Math.log(Math.max(1, bytes)) / Math.log(1024)))
  return `${Number((bytes / 1024 ** power).toFixed(1))} ${['B', 'kB', 'MB', 'GB', 'TB'][power]}`
}

function stateOf({ exists, populated, standIn }: ViewStatus): string {
  if (!exists) return 'absent'
  return standIn ? 'stand-in' : populated ? 'ready' : 'empty'
}

function readsOf({ dependencies, incremental }: ViewStatus): string[] {
  const untied = incremental?.untied ?? []
  return [
    ...dependencies.filter((name) => !untied.includes(name)),
    ...untied.map((name) => `${name} (untied)`),
  ]
}

export function formatStatuses(statuses: readonly ViewStatus[]): string {
  if (statuses.length === 0) return NOTHING
  const rows = statuses.map((status) => [
    display(status),
    status.incremental ? 'incremental' : status.kind,
    stateOf(status) +
      (status.incremental ? `, ${status.incremental.pending} pending` : '') +
      (status.view ? '' : ', orphaned'),
    status.size === null ? '-' : formatSize(status.size),
    status.lastRefresh?.toISOString().replace(/\.\d+/, '') ?? '-',
    readsOf(status).join(', ') || '-',
    status.indexes.map(({ name, handMade }) => (handMade ? `${name} (hand-made)` : name)).join(', ') || '-',
  ])
  return aligned([['VIEW', 'KIND', 'STATE', 'SIZE', 'LAST REFRESH', 'READS', 'INDEXES'], ...rows]).join('\n')
}

/** Tables, and views that are not declared, are boxes; plain views are rounded; materialized ones are cylinders. */
export function formatGraph(statuses: readonly ViewStatus[]): string {
  const kinds = new Map(statuses.map((status) => [display(status), status.kind]))
  const names = [...new Set(statuses.flatMap((status) => [...status.dependencies, display(status)]))]
  const ids = new Map(names.map((name, position) => [name, `n${position + 1}`]))
  const node = (name: string): string => {
    const label = `"${name.replace(/["#<>&`\n]/g, (character) => `#${character.charCodeAt(0)};`)}"`
    const kind = kinds.get(name)
    return ids.get(name)! + (kind === 'materialized' ? `[(${label})]` : kind ? `(${label})` : `[${label}]`)
  }
  const edges = statuses.flatMap((status) =>
    status.dependencies.map((source) => `${ids.get(source)} --> ${ids.get(display(status))}`),
  )
  return ['flowchart LR', ...[...names.map(node), ...edges].map((line) => `  ${line}`)].join('\n')
}
