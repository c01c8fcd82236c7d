// Parse trees can be deeper than JavaScript's stack, so nothing here recurses.

export type Branch<Context> = readonly [key: string, node: unknown, context: Context]

/** The fields of a node that hold other nodes, or lists of them. */
export function branchesOf<Context>(node: object, context: Context): Branch<Context>[] {
  const branches: Branch<Context>[] = []
  for (const key in node) {
    const child = (node as Record<string, unknown>)[key]
    if (typeof child === 'object') branches.push([key, child, context])
  }
  return branches
}

/** Visits each object in a tree, in order. `visit` may give the branches to follow in place of all. */
export function walk<Context>(
  root: unknown,
  context: Context,
  visit: (key: string, node: object, context: Context) => readonly Branch<Context>[] | void,
): void {
  const stack: Branch<Context>[] = [['', root, context]]
  for (let branch; (branch = stack.pop());) {
    // Destructuring an array takes an iterator until the code is warm, which it never is in a deploy.
    const { 0: key, 1: node, 2: inherited } = branch
    if (typeof node !== 'object' || node === null) continue
    const next = visit(key, node, inherited) ?? branchesOf(node, inherited)
    for (let position = next.length - 1; position >= 0; position--) stack.push(next[position]!)
  }
}

/** Every node of one type in a parse tree, or every value of one field. */
export function nodesOfType<T>(tree: unknown, type: string): T[] {
  const found: T[] = []
  walk(tree, null, (_key, node) => void (type in node && found.push((node as Record<string, T>)[type]!)))
  return found
}

/** How many expressions, joins, set operations and subqueries stand within each other. */
export function depthOf(tree: unknown): number {
  let deepest = 0
  walk(tree, 0, (key, node, depth) => {
    deepest = Math.max(deepest, depth)
    return branchesOf(node, depth + Number(/^[A-Z]/.test(key) || 'all' in node || 'larg' in node))
  })
  return deepest
}

/** Whether a field of a parse tree only says where its node stands in the text. */
export function isLocation(field: string): boolean {
  return /^((name_)?location|(rexpr_)?list_(start|end))$/.test(field)
}
