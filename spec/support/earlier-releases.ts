import { execFileSync } from 'node:child_process'
import fs from 'node:fs'
import os from 'node:os'
import path from 'node:path'
import { COMMANDS, createProject, type Files, ROOT } from './project'

/** Builds the package as it was at a commit, and gives its folder, which the caller removes. */
export function buildRelease(commit: string) {
  const folder = fs.mkdtempSync(path.join(os.tmpdir(), 'pgviews-release-'))
  execFileSync('tar', ['-x', '-C', folder], {
    input: execFileSync('git', ['archive', commit], { cwd: ROOT, maxBuffer: Infinity }),
  })
  fs.symlinkSync(path.join(ROOT, 'node_modules'), path.join(folder, 'node_modules'))
  execFileSync(process.execPath, [COMMANDS.tsc, '-p', 'tsconfig.build.json'], { cwd: folder })
  return folder
}

/** The folder of a user's project that has the package from `root`. */
export function projectOn(root: string, files: Files) {
  const { folder } = createProject(files)
  const link = path.join(folder, 'node_modules/pgviews-typeorm')
  fs.rmSync(link)
  fs.symlinkSync(root, link)
  return folder
}
